"""mljax's general Gaussian filter, through its public function."""

from typing import Any

from gaussian_task import DT, FIRST_GATES, NOISE_MV, serve

import mljax


def log_likelihood(params: dict[str, Any], voltage: Any) -> Any:
    model: dict[str, Any] = {"model": "hodgkin-huxley", "scheme": "euler", "measurement_noise": NOISE_MV}
    return mljax.log_likelihood(params | {"sigma": 0.0}, voltage, DT, u0=FIRST_GATES, **model)


if __name__ == "__main__":
    serve(log_likelihood)
