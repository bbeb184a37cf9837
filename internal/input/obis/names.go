// Package obis gives the values of every kind of meter their names and units,
// and says what a name stands for.
package obis

import (
	"fmt"
	"regexp"
	"strings"
)

// A Kind says how a value behaves over time.
type Kind uint8

// The kinds of value.
const (
	Unknown  Kind = iota // not a name that a meter's protocol gives
	Register             // it counts up, so use is the difference of two readings
	Instant              // it holds at its moment: a power, a voltage, a setting
)

// Name returns the name of the quantity with a code such as 1-0:1.8.1, before
// its unit, or "" if the code is its own name. Stored series go by these names,
// so a code that meters already send can neither gain nor change one.
func Name(code string) string { return names[code] }

// Medium names an M-Bus device type (EN 13757-3), or returns "".
func Medium(deviceType int) string { return media[deviceType] }

// AnyMedium names what an M-Bus device of an unknown type measures.
const AnyMedium = "mbus"

var media = map[int]string{2: "electricity", 3: "gas", 4: "heat", 6: "warm_water", 7: "water",
	10: "cooling", 11: "cooling", 12: "heat", 13: "heat", 21: "hot_water", 22: "water"}

// names follow the DSMR, e-MUCS and Swedish H1 port specifications and IEC 62056-6-1.
var names = quantityNames()

func quantityNames() map[string]string {
	m := map[string]string{
		"0-0:96.3.10": "breaker",
		"0-0:96.7.9":  "long_power_failures",
		"0-0:96.7.21": "power_failures",
		"0-0:96.14.0": "tariff",
		"0-0:17.0.0":  "limit",
		"1-0:1.4.0":   "demand_import",
		"1-0:2.4.0":   "demand_export",
		"1-0:1.6.0":   "peak_import",
		"1-0:2.6.0":   "peak_export",
		"1-0:14.7.0":  "frequency",
		"1-0:15.8.0":  "energy_absolute",
		"1-0:16.7.0":  "power_net",
		"1-0:91.7.0":  "current_neutral",
		"1-0:94.32.1": "grid_configuration",
		// Heat meters have codes of two parts.
		"6.6":  "peak_heat",
		"6.8":  "heat",
		"6.26": "heat_volume",
		"6.31": "operating_time",
	}
	add := func(c int, rest, name string) { m[fmt.Sprintf("1-0:%d.%s", c, rest)] = name }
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

// kinds holds each name, without its unit and its numbered parts.
var kinds = func() map[string]Kind {
	m := map[string]Kind{}
	for kind, stems := range map[Kind]string{
		Register: `energy_import energy_export energy_absolute energy_import_grid reactive_energy
			reactive_energy_import reactive_energy_export apparent_energy_import apparent_energy_export
			heat_volume operating_time power_failures long_power_failures voltage_sags voltage_swells`,
		Instant: `power_import power_export power_net reactive_power_import reactive_power_export
			apparent_power_import apparent_power_export power_factor current current_neutral current_limit
			current_excess peak_current voltage mean_voltage frequency demand_import demand_export
			previous_demand_import previous_demand_export peak_import peak_export previous_peak_import
			previous_peak_export peak_heat peak_history power_failure tariff breaker valve limit
			subscribed_power grid_configuration`,
	} {
		for stem := range strings.FieldsSeq(stems) {
			m[stem] = kind
		}
	}
	return m
}()

var (
	// numbered is a phase, a tariff, a quadrant or a row of a log.
	numbered = regexp.MustCompile(`(_[ltq]?\d{1,2})+$`)
	// codeName has group D, which says how the quantity is processed, and any billing period.
	codeName = regexp.MustCompile(`^(?:\d+-\d+:)?\d+\.(\d+)\.\d+([*&]\d+)?$`)
)

// A Meaning is what a value's name says.
type Meaning struct {
	Kind     Kind
	Quantity string // the name without its unit
	Unit     string // as it is usually written, such as kWh; empty if the name has none
}

// KindOf says whether a value, named by any meter's protocol, is a register.
func KindOf(valueName string) Kind { return Explain(valueName).Kind }

// Explain takes a value's name apart.
func Explain(valueName string) Meaning {
	if code := codeName.FindStringSubmatch(valueName); code != nil {
		return Meaning{Kind: kindOfCode(code[1], code[2] != ""), Quantity: valueName}
	}
	m := Meaning{Quantity: valueName}
	if i := strings.LastIndexByte(valueName, '_'); i > 0 {
		m.Unit = Unit(valueName[i+1:])
		if m.Unit != "" {
			m.Quantity = valueName[:i]
		}
	}
	m.Kind = kinds[numbered.ReplaceAllString(m.Quantity, "")]
	if m.Unit != "" && isMedium(m.Quantity) {
		m.Kind = Register
	}
	return m
}

func kindOfCode(processing string, past bool) Kind {
	switch processing {
	case "8", "2": // a time integral, a cumulative maximum
		if past {
			return Instant
		}
		return Register
	case "3", "4", "5", "6", "7", "24", "25": // extremes, averages and instantaneous values
		return Instant
	}
	return Unknown
}

func isMedium(name string) bool {
	for _, medium := range media {
		if name == medium {
			return true
		}
	}
	return name == AnyMedium
}
