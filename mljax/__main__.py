from mljax.cli import main

main()
