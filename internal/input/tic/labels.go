package tic

import "fmt"

// A quantity is what a label stands for, in the names that other meters' values have.
type quantity struct {
	name, unit string
}

var quantities = func() map[string]quantity {
	m := map[string]quantity{
		// The historic mode.
		"BASE":   {"energy_import", "Wh"},
		"PAPP":   {"apparent_power_import", "VA"},
		"PMAX":   {"peak_import", "W"},
		"IINST":  {"current", "A"},
		"IMAX":   {"peak_current", "A"},
		"ISOUSC": {"current_limit", "A"},
		"ADPS":   {"current_excess", "A"},
		// The standard mode.
		"EAST":     {"energy_import", "Wh"},
		"EAIT":     {"energy_export", "Wh"},
		"SINSTS":   {"apparent_power_import", "VA"},
		"SINSTI":   {"apparent_power_export", "VA"},
		"SMAXSN":   {"peak_import", "VA"},
		"SMAXSN-1": {"previous_peak_import", "VA"},
		"SMAXIN":   {"peak_export", "VA"},
		"SMAXIN-1": {"previous_peak_export", "VA"},
		"CCASN":    {"demand_import", "W"},
		"CCASN-1":  {"previous_demand_import", "W"},
		"CCAIN":    {"demand_export", "W"},
		"CCAIN-1":  {"previous_demand_export", "W"},
		"PREF":     {"subscribed_power", "kVA"},
		"PCOUP":    {"limit", "kVA"},
		"NTARF":    {"tariff", ""},
	}
	series := func(count int, label, name, unit string) {
		for n := 1; n <= count; n++ {
			m[fmt.Sprintf(label, n)] = quantity{fmt.Sprintf(name, n), unit}
		}
	}
	series(3, "IINST%d", "current_l%d", "A")
	series(3, "IMAX%d", "peak_current_l%d", "A")
	series(3, "ADIR%d", "current_excess_l%d", "A")
	series(10, "EASF%02d", "energy_import_t%d", "Wh")
	series(4, "EASD%02d", "energy_import_grid_t%d", "Wh")
	series(4, "ERQ%d", "reactive_energy_q%d", "varh")
	series(3, "IRMS%d", "current_l%d", "A")
	series(3, "URMS%d", "voltage_l%d", "V")
	series(3, "UMOY%d", "mean_voltage_l%d", "V")
	series(3, "SINSTS%d", "apparent_power_import_l%d", "VA")
	series(3, "SMAXSN%d", "peak_import_l%d", "VA")
	series(3, "SMAXSN%d-1", "previous_peak_import_l%d", "VA")
	// A meter has the registers of one contract.
	for _, contract := range [][]string{{"HCHC", "HCHP"}, {"EJPHN", "EJPHPM"},
		{"BBRHCJB", "BBRHPJB", "BBRHCJW", "BBRHPJW", "BBRHCJR", "BBRHPJR"}} {
		for i, label := range contract {
			m[label] = quantity{fmt.Sprint("energy_import_t", i+1), "Wh"}
		}
	}
	return m
}()
