"""From a user's table to observations of a model's states."""

from ppjax.calibration.data.reading import Data as Data
