"""Count a chain's changes of mode as it runs: see `chains/watch.py`."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from numpyro_sfs.moves.move import Draw, Move, Scene


class Watch(Move):
    """It leaves the point where it is."""

    regions: Any  # of each component
    rate: Any  # at which independent draws would change region
    region: Any = -1
    changes: Any = -1

    def most_evaluations(self) -> Any:
        return 0

    def with_room_for(self, num_components: int) -> Self:
        return self.replace(regions=np.pad(self.regions, (0, num_components - len(self.regions))))

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        is_kept = scene.phase.works & (scene.phase.iteration >= scene.phase.num_warmup)
        region = jnp.where(is_kept, self.regions[draw.point.log_terms.argmax()], self.region)
        return draw, self.replace(region=region, changes=self.changes + (region != self.region))
