"""The tags of a recording, in a form that belongs to no container."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Tags:
    """The text fields and pictures that can be converted from one container to another."""

    texts: dict[str, list[str]] = field(default_factory=dict)
    """Each field's values are listed under its Vorbis comment name, in lower case."""
    pictures: list[tuple[str, bytes]] = field(default_factory=list)
    """Each picture is a MIME type and the image file's bytes."""

    def add(self, other: Tags) -> None:
        """Add the pictures of `other`, and those of its text fields that are missing here."""
        self.texts |= {name: x for name, x in other.texts.items() if name not in self.texts}
        self.pictures += other.pictures
