"""The channel model "network": many sites, with path loss, shadowing and shared pilots."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from jthp import limits
from jthp.scenario.channels.common import Channel, Size
from jthp.scenario.fields import Count, Decibels, NonNegative, Number, Positive, Problem, setting

_BOOKS: dict[str, tuple[Any, Any]] = {
    "sites": (100, 16),
    "antennas_per_site": (4, 100),
    "height_m": (10.0, 0.0),
    "gain_at_1m_db": (-30.5, -35.3),
    "path_loss_exponent": (3.67, 3.76),
    "shadowing_db": (4.0, 10.0),
    "spread_deg": (15.0, 10.0),
    "decorrelation_m": (9.0, None),
    "nearest_m": (None, 35.0),
}
"""The defaults of the cell-free and of the cellular layout."""
Metres = Annotated[Number, Field(ge=0, le=1e6)]
Positions = Annotated[tuple[tuple[Metres, Metres], ...], Field(min_length=1)]
Gains = Annotated[tuple[Annotated[Number, Field(ge=-300, le=0)], ...], Field(min_length=1)]


def _by_layout(doc: str, name: str, **bounds: Any) -> Any:
    free, cellular = _BOOKS[name]
    if free is None or cellular is None:
        return setting(f"{doc} Default: {free or cellular:g}.", None, **bounds)
    return setting(f"{doc} Default: {free:g}, or if cellular {cellular:g}.", None, **bounds)


class Network(Channel):
    """Sites and users in a square, placed anew in each trial. It is for `link` and `network`."""

    model: Literal["network"]
    layout: Literal["cell-free", "cellular"] = setting(
        "Sites at random places that serve each user together; or a grid of cells, whose users "
        "are listed cell by cell.",
        "cell-free",
    )
    sites: Count | None = _by_layout("The number of sites.", "sites", le=limits.SITES)
    antennas_per_site: Count | None = _by_layout(
        "The antennas of each site's linear array.", "antennas_per_site", le=limits.SITE_ANTENNAS
    )
    users: Count | None = setting(
        "The users in all. Default: 40, or 10 for each cell.", None, le=limits.NETWORK_USERS
    )
    pilots: Count | None = setting(
        "The number of orthogonal pilots. If cellular, a cell's users times the reuse factor. "
        "Default: 10, or a cell's users.",
        None,
        le=limits.NETWORK_USERS,
    )
    pilot_mw: Positive = setting("The power of each user's pilot.", 100.0, ge=1e-6, le=1e6)
    noise_dbm: Decibels = setting("The noise power at each antenna.", -94.0, ge=-180, le=0)
    estimation: Literal["mmse", "perfect"] = setting(
        "Whether the sites estimate the channel from the pilots, or know it.", "mmse"
    )
    side_m: Positive = setting("The side of the square.", 1000.0, ge=1, le=1e6)
    wrap_around: bool = setting("Join the square's opposite edges.", True)
    height_m: Metres | None = _by_layout("The sites' height above the users.", "height_m")
    nearest_m: Metres | None = _by_layout(
        "If cellular, a user's least distance from its site.", "nearest_m"
    )
    gain_at_1m_db: Decibels | None = _by_layout(
        "The gain at a distance of 1 m.", "gain_at_1m_db", ge=-100, le=0
    )
    path_loss_exponent: NonNegative | None = _by_layout(
        "The power of the distance by which the gain falls.", "path_loss_exponent", le=6
    )
    shadowing_db: NonNegative | None = _by_layout(
        "The deviation of the shadowing.", "shadowing_db", le=20
    )
    decorrelation_m: Positive | None = _by_layout(
        "If cell-free, the distance at which two users' shadowing has the correlation ½.",
        "decorrelation_m",
    )
    spread_deg: NonNegative | None = _by_layout(
        "The deviation of the angles under which a site sees a user.", "spread_deg", le=180
    )
    site_positions: Positions | None = setting("Your own `[x, y]` of each site, in metres.", None)
    user_positions: Positions | None = setting("Your own `[x, y]` of each user, in metres.", None)
    site_gains_db: Annotated[tuple[Gains, ...], Field(min_length=1)] | None = setting(
        "Your own gains in place of path loss and shadowing, with a row for each user and a "
        "column for each site. Without both lists of positions, antennas are uncorrelated.",
        None,
    )

    @model_validator(mode="before")
    @classmethod
    def _by_site(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and "antennas" in data:
            raise Problem("a network takes sites and antennas_per_site instead", "antennas")
        return data

    @property
    def is_cellular(self) -> bool:
        return self.layout == "cellular"

    def value(self, name: str) -> Any:
        """A setting, or the layout's default for it."""
        given = getattr(self, name)
        return _BOOKS[name][self.is_cellular] if given is None else given

    @property
    def site_count(self) -> int:
        listed = self.site_positions or (self.site_gains_db or [()])[0]
        return self.sites or len(listed) or self.value("sites")

    @property
    def site_antennas(self) -> int:
        return int(self.value("antennas_per_site"))

    @property
    def size(self) -> Size:
        listed = self.user_positions or self.site_gains_db or ()
        users = self.users or len(listed) or (10 * self.site_count if self.is_cellular else 40)
        return Size(users, self.site_count * self.site_antennas)

    @property
    def pilot_count(self) -> int:
        return self.pilots or (self.size.users // self.site_count if self.is_cellular else 10)

    @property
    def has_geometry(self) -> bool:
        """Whether the positions have to do with the gains."""
        return not self.site_gains_db or bool(self.site_positions and self.user_positions)

    @model_validator(mode="after")
    def _lists_fit(self) -> Self:
        sites = self.site_count
        users = self.size.users
        for name, count in (("site_positions", sites), ("user_positions", users)):
            if (positions := getattr(self, name)) and len(positions) != count:
                raise Problem(f"has {len(positions)} positions for {count} {name[:4]}s", name)
            if positions and self.wrap_around and max(map(max, positions)) > self.side_m:
                raise Problem(f"must lie within 0 to {self.side_m:g}; or raise side_m", name)
        gains = self.site_gains_db
        if gains and (len(gains) != users or {*map(len, gains)} != {sites}):
            raise Problem(f"needs {users} rows of {sites}: users × sites", "site_gains_db")
        return self

    def _check_cells(self, users: int) -> None:
        sites = self.site_count
        width = math.isqrt(sites)
        is_grid = width**2 == sites
        if not (is_grid or self.site_positions or self.site_gains_db):
            raise Problem("a grid needs a square number, such as 16; or give positions", "sites")
        if users % sites:
            raise Problem(f"{sites} cells need equally many; give a multiple", "users")
        reuses = {1, sites} | {n * n for n in range(1, width + 1) if is_grid and width % n == 0}
        reuses |= {2} if is_grid and width % 2 == 0 else set()
        if self.pilot_count not in (fitting := [f * users // sites for f in sorted(reuses)]):
            listed = ", ".join(map(str, fitting))
            raise Problem(f"must be a cell's users times a reuse factor: {listed}", "pilots")
        room = self.side_m / math.sqrt(sites) / 2
        if self.value("nearest_m") > room and not (self.user_positions or self.site_gains_db):
            raise Problem(f"leaves no room in a cell; use at most {room:g}", "nearest_m")

    def check(self, size: Size) -> None:
        super().check(size)
        values = size.users * self.site_count * self.site_antennas**2
        if size.users > limits.NETWORK_USERS or self.site_count > limits.SITES:
            raise Problem(
                f"takes at most {limits.NETWORK_USERS:,} users and {limits.SITES:,} sites"
            )
        if values > limits.NETWORK_VALUES:
            raise Problem(
                f"users × sites × antennas_per_site² is {values:,}, over the limit of "
                f"{limits.NETWORK_VALUES:,}; use fewer"
            )
        if self.gains_db:
            raise Problem("a network has a gain for each site; give site_gains_db", "gains_db")
        if any(self.csi_errors) and self.estimation != "perfect":
            raise Problem('the pilots cause the error; or add estimation = "perfect"', "csi_error")
        for name in ("decorrelation_m", "nearest_m"):
            if getattr(self, name) is not None and _BOOKS[name][self.is_cellular] is None:
                raise Problem(f'is not for layout = "{self.layout}"; remove it', name)
        if self.is_cellular:
            self._check_cells(size.users)
