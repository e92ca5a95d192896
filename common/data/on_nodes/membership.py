"""Keep the members of a run with `data.on_nodes`, and find their data on one computer."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from common.data.merging import merge_profiles
from common.data.messages import log_schema
from common.data.on_nodes.reading import Source, check_in
from common.data.recordings import NoRecording, Recording, Size
from common.data.recordings.folder import by_machine, read_one
from common.data.recordings.names import files_in, find_recordings, is_surely_table
from common.data.shared import check_names
from common.data.sources import image_folders
from common.errors import InputError, UpdateError, log
from common.protocol.profile import Profile
from common.settings import Settings
from common.state.manifest import Manifest
from common.state.members import Member
from common.wireless.floor import natural, numbered
from common.wireless.site import load_site
from common.wording import listed, name_hint


def floor_names(settings: Settings) -> tuple[str, ...]:
    """Return the machines of the layout or the link file, or none without such a file."""
    return load_site(settings).floor.names if _has_floor(settings) else ()


def _has_floor(settings: Settings) -> bool:
    return bool(settings.network.layout or settings.channel.file)


def local_sources(manifest: Manifest) -> list[Source]:
    """Return each machine's part of the data that the settings name."""
    settings = manifest.settings
    data = settings.data
    names = tuple(member.name for member in manifest.members) or floor_names(settings)
    has_files = any(member.sizes for member in manifest.members)
    if not has_files and (data.function or data.name not in ("tables", "folders")):
        names = names or numbered(settings.network.nodes)
        return [Source.dealt(name, node, len(names)) for node, name in enumerate(names)]
    if not data.folder:
        raise InputError(
            "data.on_nodes: on one computer, data.folder must hold the machines' data. "
            "For nodes that have their own, give `relayfl testbed` or `resume` a --superlink"
        )
    root = Path(data.folder)
    if data.name == "folders":
        paths = image_folders.machine_folders(root)
        if (root / image_folders.TEST).is_dir():
            log.warning("Each machine holds out its own images, so %s/test is not used.", root)
    else:
        paths = _tables_by_machine(root, settings)
        for name in names:  # a floor may name a folder, whose tables are then one machine's
            inside = [file for file in paths if file.startswith(f"{name}/") and file not in names]
            if inside and name not in paths:
                paths = {file: paths[file] for file in paths if file not in inside}
                paths[name] = root / name
    if manifest.members:  # a file that came later is for a new run
        paths = {name: path for name, path in paths.items() if name in names}
    return [Source(name, str(path)) for name, path in paths.items()]


def _tables_by_machine(root: Path, settings: Settings) -> dict[str, Path]:
    """Return each machine's file, or the whole folder for one that has rows in several."""
    files, recordings, paths = find_recordings(str(root)), list[Recording](), {}
    for name, path in files.items():
        try:
            recordings += read_one(name, path, settings, Size())
        except InputError as error:
            if is_surely_table(path) or not isinstance(error, NoRecording):
                paths[name] = path  # its node will say why it sits out
    for name, own in by_machine(recordings, settings.data).items():
        paths[name] = files[own[0].file] if len(own) == 1 else root
    if not paths:
        return files
    used = {files[each.file] for each in recordings} | set(paths.values())
    if others := [path.name for path in files_in(root) if path not in used]:
        log.warning("%s: passed over, as no recording.", listed(others, 20))
    return {name: paths[name] for name in sorted(paths, key=natural)}


def check_in_locally(manifest: Manifest) -> Manifest:
    """Check in each simulated node that has data of its own, and return the new manifest."""
    if not manifest.settings.data.on_nodes:
        return manifest
    profiles = [check_in(source, manifest) for source in local_sources(manifest)]
    if not manifest.members:
        return with_schema(manifest, profiles)
    members = {profile.member.name: profile.member for profile in profiles}
    for known in manifest.members:
        gone = Member(known.name, problem="its data is gone" if known.digest else known.problem)
        manifest = with_member(manifest, members.get(known.name, gone))
    return manifest


def with_schema(
    manifest: Manifest, profiles: Sequence[Profile], absent: Sequence[str] = ()
) -> Manifest:
    """Merge the profiles into a schema. `absent` names places for nodes that come late."""
    settings = manifest.settings
    owners = Counter(profile.member.name for profile in profiles)
    if twice := [name for name, count in owners.items() if count > 1]:
        raise InputError(f"several nodes are named {twice[0]!r}; give each its own --name")
    names = floor_names(settings) or (*sorted(owners, key=natural), *absent)
    check_names(owners, names, "there is data of")
    schema, found = merge_profiles(profiles, settings)
    log_schema(schema, found, profiles, settings.data)
    members = {member.name: member for member in found}
    for member in members.values():
        if member.problem:
            log.warning(f"{member.name} sits out: {member.problem}.")
    if missing := [name for name in names if name not in members]:
        log.warning(f"No data came from {listed(missing)}, which can join on the agreed terms.")
    machines = tuple(members.get(name, Member(name)) for name in names)
    return replace(manifest, schema=schema, members=machines)


def place_of(name: str, manifest: Manifest) -> int:
    """Return a machine's index among the members.

    One that joins late takes a place that is still named after a node's keys.
    """
    names = [member.name for member in manifest.members]
    if name in names:
        return names.index(name)
    for place, member in enumerate(manifest.members):
        if member.name.startswith("sn-") and not (member.digest or _has_floor(manifest.settings)):
            return place
    raise UpdateError(f"this run has no machine {name!r}; {name_hint(name, names)}")


def with_member(manifest: Manifest, member: Member) -> Manifest:
    """Record a machine's check-in. Once it has joined, only its problem can change."""
    machines = list(manifest.members)
    place = place_of(member.name, manifest)
    known = machines[place]
    machines[place] = replace(known, problem=member.problem) if known.digest else member
    return replace(manifest, members=tuple(machines))
