"""Lists the files that a run may write, so that a collision is refused before its solve."""

from fracopt.drivers.model import Model
from fracopt.output.checkpoints.schedule import CHECKPOINT
from fracopt.output.series_file import SERIES


def list_output_files(model: Model, is_adaptive: bool = False) -> list[str]:
    control, sensors = model.control, model.sensors
    conditions = {
        CHECKPOINT: control or model.time or is_adaptive,
        SERIES: model.time,
        "time.csv": model.time,
        "time.png": model.time,
        "sensors.csv": sensors,
        "sensors.png": sensors and (model.time or sensors.values is not None),
        "residuals.png": sensors and model.prior,
        "probes.csv": model.probes,
        "probes.png": model.probes and model.time,
        "amplitudes.csv": control and control.actuators,
        "amplitudes.png": control and control.actuators,
        "mu.png": control and control.mu == "auto",
        "adapt.png": is_adaptive,
    }
    optional_names = [name for name, condition in conditions.items() if condition]
    return ["summary.json", "solution.h5", "solution.xdmf", "solution.png", *optional_names]
