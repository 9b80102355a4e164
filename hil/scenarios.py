"""Scenarios from Python: `Scenario(seed=1, faults=[Noise(std=0.01, start=2), Loss(probability=0.05)])`."""

from hil.emulator.faults.scenario import ScenarioLike, read_scenario
from offline_design.plantfile.sections.scenario import (
    Batching,
    BaudLimit,
    Bias,
    Bootloader,
    ClockError,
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
    Replug,
    Saturation,
    Scenario,
    SecondReader,
    Stuck,
    WaveSpeed,
)

__all__ = [
    "Batching", "BaudLimit", "Bias", "Bootloader", "ClockError", "Corruption", "DeadTime", "DeadZone",
    "Delay", "Disconnection", "Disturbance", "Dropout", "Failure", "Fault", "Gain", "Jitter", "Lag", "Loss",
    "Mismatch", "Noise", "Quantisation", "Replug", "Saturation", "Scenario", "ScenarioLike", "SecondReader",
    "Stuck", "WaveSpeed", "read_scenario",
]  # fmt: skip
