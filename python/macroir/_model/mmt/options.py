"""What a Myokit file leaves open, and the user must say."""

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Options:
    """The keywords of `Model.load`, which has their meanings."""

    component: str | None = None
    current: str | None = None
    channels: float | None = None
    time_unit: str | None = None
    current_unit: str | None = None

    def given(self) -> list[str]:
        return [name for name, value in asdict(self).items() if value is not None]
