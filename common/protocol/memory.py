"""Store what a node carries from round to round.

It is kept by round, so that a resumed run finds it.
"""

from dataclasses import dataclass
from pathlib import Path

from common.files import write_atomically

# The checkpoint can be two rounds behind the round in training.
_VERSIONS_KEPT = 3


@dataclass(frozen=True)
class MemoryStore:
    folder: Path

    def _versions(self, node: int) -> dict[int, Path]:
        paths = (self.folder / str(node)).glob("[0-9]*.safetensors")
        return dict(sorted((int(path.stem), path) for path in paths))

    def load(self, node: int, round_: int) -> bytes:
        """Return what the node had stored when `round_` began, which may be empty."""
        if not self.folder.exists():  # most runs remember nothing
            return b""
        earlier = [path for saved, path in self._versions(node).items() if saved < round_]
        return earlier[-1].read_bytes() if earlier else b""

    def save(self, node: int, round_: int, memory: bytes) -> None:
        if not memory:
            return
        (self.folder / str(node)).mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / str(node) / f"{round_}.safetensors", memory)
        versions = self._versions(node)
        kept = [saved for saved in versions if saved <= round_][-_VERSIONS_KEPT:]
        for saved, path in versions.items():
            if saved not in kept:
                path.unlink()
