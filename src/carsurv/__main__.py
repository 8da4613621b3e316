from carsurv.cli.main import main

main()
