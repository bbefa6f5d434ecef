"""What experiments and sweeps share: trials are run on workers, saved, averaged and plotted."""
