package tic

import "fmt"

// A quantity is what a label stands for, in the names that other meters' values have.
type quantity struct {
	name, unit string
	digits     int
}

var quantities = func() map[string]quantity {
	m := map[string]quantity{
		// The historic mode.
		"BASE":   {"energy_import", "Wh", 9},
		"PAPP":   {"apparent_power_import", "VA", 5},
		"PMAX":   {"peak_import", "W", 5},
		"IINST":  {"current", "A", 3},
		"IMAX":   {"peak_current", "A", 3},
		"ISOUSC": {"current_limit", "A", 2},
		"ADPS":   {"current_excess", "A", 3},
		// The standard mode.
		"EAST":     {"energy_import", "Wh", 9},
		"EAIT":     {"energy_export", "Wh", 9},
		"SINSTS":   {"apparent_power_import", "VA", 5},
		"SINSTI":   {"apparent_power_export", "VA", 5},
		"SMAXSN":   {"peak_import", "VA", 5},
		"SMAXSN-1": {"previous_peak_import", "VA", 5},
		"SMAXIN":   {"peak_export", "VA", 5},
		"SMAXIN-1": {"previous_peak_export", "VA", 5},
		"CCASN":    {"demand_import", "W", 5},
		"CCASN-1":  {"previous_demand_import", "W", 5},
		"CCAIN":    {"demand_export", "W", 5},
		"CCAIN-1":  {"previous_demand_export", "W", 5},
		"PREF":     {"subscribed_power", "kVA", 2},
		"PCOUP":    {"limit", "kVA", 2},
		"NTARF":    {"tariff", "", 2},
	}
	series := func(count int, label, name, unit string, digits int) {
		for n := 1; n <= count; n++ {
			m[fmt.Sprintf(label, n)] = quantity{fmt.Sprintf(name, n), unit, digits}
		}
	}
	series(3, "IINST%d", "current_l%d", "A", 3)
	series(3, "IMAX%d", "peak_current_l%d", "A", 3)
	series(3, "ADIR%d", "current_excess_l%d", "A", 3)
	series(10, "EASF%02d", "energy_import_t%d", "Wh", 9)
	series(4, "EASD%02d", "energy_import_grid_t%d", "Wh", 9)
	series(4, "ERQ%d", "reactive_energy_q%d", "varh", 9)
	series(3, "IRMS%d", "current_l%d", "A", 3)
	series(3, "URMS%d", "voltage_l%d", "V", 3)
	series(3, "UMOY%d", "mean_voltage_l%d", "V", 3)
	series(3, "SINSTS%d", "apparent_power_import_l%d", "VA", 5)
	series(3, "SMAXSN%d", "peak_import_l%d", "VA", 5)
	series(3, "SMAXSN%d-1", "previous_peak_import_l%d", "VA", 5)
	// A meter has the registers of one contract.
	for _, contract := range [][]string{{"HCHC", "HCHP"}, {"EJPHN", "EJPHPM"},
		{"BBRHCJB", "BBRHPJB", "BBRHCJW", "BBRHPJW", "BBRHCJR", "BBRHPJR"}} {
		for i, label := range contract {
			m[label] = quantity{fmt.Sprint("energy_import_t", i+1), "Wh", 9}
		}
	}
	return m
}()
