def check_stop() -> None:
    pass
