"""The plugin's name in release 0.1, which `pytest -p` still takes."""

pytest_plugins = ["pdeloop.pytest_plugin"]
