package p1

import "fmt"

// A shape says how the brackets after a code are read.
type shape uint8

const (
	quantity   shape = iota // (00.338*kW), or (time)(03.064*kW)
	label                   // text, kept as it is
	hexLabel                // text that is usually sent in hexadecimal
	failureLog              // a count, a code, then (end)(duration) for each failure
	peakLog                 // a count, two codes, then (month)(time)(power) for each month
)

// An object is what a known OBIS code stands for. The unit that the meter
// sends is added to the name, so 1-0:1.8.1 may become energy_import_t1_kwh.
type object struct {
	name  string
	shape shape
}

// Codes that say whose reading it is and when, or how to check it.
const (
	clockCode        = "0-0:1.0.0"
	dsmrVersionCode  = "1-3:0.2.8"
	emucsVersionCode = "0-0:96.1.4"
)

// idCodes may hold the electricity meter's identifier, the likeliest first.
var idCodes = []string{"0-0:96.1.1", "0-0:96.1.0", "1-0:96.1.0", "0-0:42.0.0", "1-0:0.0.0", "0-0:0.0.0"}

// objects are the electricity meter's codes, from the DSMR, e-MUCS and
// Swedish H1 port specifications and IEC 62056-6-1.
var objects = electricityObjects()

func electricityObjects() map[string]object {
	m := map[string]object{
		dsmrVersionCode:  {"dsmr_version", label},
		emucsVersionCode: {"emucs_version", label},
		"0-0:96.1.2":     {"ean", hexLabel},
		"0-0:96.3.10":    {"breaker", quantity},
		"0-0:96.7.9":     {"long_power_failures", quantity},
		"0-0:96.7.21":    {"power_failures", quantity},
		"0-0:96.13.0":    {"message", hexLabel},
		"0-0:96.13.1":    {"message_code", hexLabel},
		"0-0:96.14.0":    {"tariff", quantity},
		"0-0:17.0.0":     {"limit", quantity},
		"0-0:98.1.0":     {"peak_history", peakLog},
		"1-0:99.97.0":    {"power_failure", failureLog},
		"1-0:1.4.0":      {"demand_import", quantity},
		"1-0:2.4.0":      {"demand_export", quantity},
		"1-0:1.6.0":      {"peak_import", quantity},
		"1-0:2.6.0":      {"peak_export", quantity},
		"1-0:14.7.0":     {"frequency", quantity},
		"1-0:15.8.0":     {"energy_absolute", quantity},
		"1-0:16.7.0":     {"power_net", quantity},
		"1-0:91.7.0":     {"current_neutral", quantity},
		"1-0:94.32.1":    {"grid_configuration", quantity},
	}
	add := func(c int, rest, name string) { m[fmt.Sprintf("1-0:%d.%s", c, rest)] = object{name, quantity} }
	flows := map[int]string{1: "%s_import", 2: "%s_export", 3: "reactive_%s_import", 4: "reactive_%s_export",
		9: "apparent_%s_import", 10: "apparent_%s_export"}
	// Each phase repeats the totals' codes, twenty higher.
	for i, phase := range []string{"", "_l1", "_l2", "_l3"} {
		base := 20 * i
		for c, flow := range flows {
			add(base+c, "7.0", fmt.Sprintf(flow, "power")+phase)
			for t, tariff := range []string{"", "_t1", "_t2", "_t3", "_t4"} {
				add(base+c, fmt.Sprint("8.", t), fmt.Sprintf(flow, "energy")+phase+tariff)
			}
		}
		add(base+11, "7.0", "current"+phase)
		add(base+11, "4.0", "current_limit"+phase)
		add(base+12, "7.0", "voltage"+phase)
		add(base+12, "32.0", "voltage_sags"+phase)
		add(base+12, "36.0", "voltage_swells"+phase)
		add(base+13, "7.0", "power_factor"+phase)
	}
	return m
}

// media names M-Bus device types (EN 13757-3).
var media = map[int]string{2: "electricity", 3: "gas", 4: "heat", 6: "warm_water", 7: "water",
	10: "cooling", 11: "cooling", 12: "heat", 13: "heat", 21: "hot_water", 22: "water"}
