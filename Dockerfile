# One image for every role of the testbed. BASE_IMAGE must be Debian with Python 3.11 or newer.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

RUN test -d /usr/share/datasets/fashion-mnist || { \
      apt-get update \
      && apt-get install -y --no-install-recommends dataset-fashion-mnist \
      && rm -rf /var/lib/apt/lists/*; }

# A folder in the base image, or a URL, that has every wheel. Empty means the public indexes,
# with PyTorch's CPU build.
ARG WHEELS=""
ENV VIRTUAL_ENV=/opt/venv PATH=/opt/venv/bin:$PATH UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1

# Dependencies first, so that a change to the code does not install them again.
COPY pyproject.toml /src/
RUN source="${WHEELS:+--no-index --find-links $WHEELS}" \
    && python3 -m venv /opt/venv \
    && pip install --no-cache-dir $source uv \
    && uv pip install ${source:---torch-backend cpu} --requirement /src/pyproject.toml
COPY . /src
RUN uv pip install ${WHEELS:+--no-index --find-links $WHEELS} --no-deps /src \
    && useradd --create-home --uid 10001 relayfl

USER relayfl
WORKDIR /work
ENV PYTHONUNBUFFERED=1
CMD ["relayfl", "--help"]
