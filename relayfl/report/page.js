const options = { responsive: true, displaylogo: false, modeBarButtonsToRemove: ["sendChartToCloud"] };
const base = {
  margin: { l: 70, r: 20, t: 30, b: 50 },
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
};
const SUB_SLOTS = { child: "1. children to relays", direct: "2. one hop", relay: "3. relays to the ES" };
const SYMBOLS = { child: "circle", direct: "square", relay: "diamond", "left out": "x", ES: "star" };

document.querySelectorAll(".plot").forEach((element, index) => {
  Plotly.newPlot(element, charts[index].data, { ...base, ...charts[index].layout }, options);
});

function rolesOf(links) {
  const server = floor.names.length - 1;
  const roles = floor.names.map(() => "left out");
  for (const [node, parent] of links) roles[node] = parent === server ? "direct" : "child";
  for (const [, parent] of links) roles[parent] = "relay";
  roles[server] = "ES";
  return roles;
}

function drawFloor(links, roles) {
  const traces = [];
  for (const role of Object.keys(SUB_SLOTS)) {
    for (const delivered of [1, 0]) {
      const own = links.filter((link) => roles[link[0]] === role && link[3] === delivered);
      const along = (axis) => own.flatMap(([a, b]) => [floor.points[a][axis], floor.points[b][axis], null]);
      const line = { color: floor.colours[role], width: role === "relay" ? 2.5 : 1, dash: delivered ? "solid" : "dot" };
      traces.push({ x: along(0), y: along(1), mode: "lines", line, hoverinfo: "skip", showlegend: false });
    }
  }
  for (const [role, symbol] of Object.entries(SYMBOLS)) {
    const nodes = [...roles.keys()].filter((node) => roles[node] === role);
    traces.push({
      name: role,
      x: nodes.map((node) => floor.points[node][0]),
      y: nodes.map((node) => floor.points[node][1]),
      text: nodes.map((node) => floor.names[node]),
      mode: roles.length <= 61 ? "markers+text" : "markers",
      textposition: "top center",
      textfont: { size: 10 },
      hoverinfo: "text+name",
      marker: { symbol, color: floor.colours[role], size: role === "ES" ? 20 : 9 },
    });
  }
  const unknown = "positions unknown";
  const axis = (name) => ({ title: { text: floor.placed ? `${name} (m)` : unknown }, showticklabels: floor.placed, zeroline: false });
  const axes = { xaxis: { ...axis("x"), constrain: "domain" }, yaxis: { ...axis("y"), scaleanchor: "x", constrain: "domain" } };
  Plotly.react("floor", traces, { ...base, ...axes }, options);
}

function drawTimeline(links, roles) {
  let clock = 0;
  const traces = Object.entries(SUB_SLOTS).map(([role, name]) => {
    const own = links.filter((link) => roles[link[0]] === role);
    return {
      type: "bar",
      orientation: "h",
      y: own.map(() => name),
      x: own.map((link) => link[2]),
      base: own.map((link) => (clock += link[2]) - link[2]),
      hovertext: own.map(([a, b, ms, ok]) => `${floor.names[a]} to ${floor.names[b]}: ${ms} ms${ok ? "" : ", not delivered"}`),
      hoverinfo: "text",
      marker: { color: floor.colours[role], opacity: own.map((link) => (link[3] ? 1 : 0.3)), line: { color: "white", width: 0.5 } },
    };
  });
  const deadline = floor.deadline_ms;
  Plotly.react("timeline", traces, {
    ...base,
    showlegend: false,
    barmode: "overlay",
    xaxis: { title: { text: "time in the uplink slot (ms)" }, range: [0, 1.03 * deadline] },
    yaxis: { type: "category", categoryarray: Object.values(SUB_SLOTS), range: [2.5, -0.5], automargin: true },
    shapes: [{ type: "line", x0: deadline, x1: deadline, yref: "paper", y0: 0, y1: 1, line: { dash: "dash", width: 1 } }],
    annotations: [{ text: "deadline", x: deadline, yref: "paper", y: 1, yanchor: "bottom", showarrow: false }],
  }, options);
}

const slider = document.getElementById("slider");
if (slider) {
  slider.oninput = () => {
    const links = floor.rounds[slider.value - 1];
    const roles = rolesOf(links);
    const missed = links.filter((link) => !link[3]).length;
    document.getElementById("round").value =
      `${slider.value}: ${links.length} transmissions` + (missed ? `, ${missed} not delivered (dotted)` : "");
    drawFloor(links, roles);
    drawTimeline(links, roles);
  };
  slider.oninput();
}
