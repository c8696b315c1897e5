from aisleway.cli import main

main(prog_name="aisleway")
