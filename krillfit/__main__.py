from krillfit.cli import main

main()
