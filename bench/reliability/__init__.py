"""How far the status can be trusted."""


def main(argv: list[str]) -> None:
    """Run the command. It is imported late, so that the families load without JAX and the peers."""
    from bench.reliability import command

    command.main(argv)
