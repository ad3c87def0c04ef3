"""Raw values to readings: scaling, units, validity, totals, formulas and alarms."""
