"""The checks of `pdeloop firmware check`, which any plant side must pass."""
