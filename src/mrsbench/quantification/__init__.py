"""From measured files to concentrations, units and quality flags."""
