"""Scenarios from Python: `Scenario(seed=1, faults=[Noise(std=0.01, start=2), Loss(probability=0.05)])`."""

from hil.emulator.faults.scenario import ScenarioLike, read_scenario
from offline_design.plantfile.sections.scenario import (
    BaudLimit,
    Bias,
    Corruption,
    DeadTime,
    DeadZone,
    Delay,
    Disconnection,
    Disturbance,
    Dropout,
    Failure,
    Fault,
    Gain,
    Jitter,
    Lag,
    Loss,
    Mismatch,
    Noise,
    Quantisation,
    Saturation,
    Scenario,
    Stuck,
    WaveSpeed,
)

__all__ = [
    "BaudLimit", "Bias", "Corruption", "DeadTime", "DeadZone", "Delay", "Disconnection", "Disturbance",
    "Dropout", "Failure", "Fault", "Gain", "Jitter", "Lag", "Loss", "Mismatch", "Noise", "Quantisation",
    "Saturation", "Scenario", "ScenarioLike", "Stuck", "WaveSpeed", "read_scenario",
]  # fmt: skip
