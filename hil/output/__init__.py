"""What commands, plots and pages share in presenting results: JSON, CSV, thinning and status text."""
