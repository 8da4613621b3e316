"""The carsurv command."""
