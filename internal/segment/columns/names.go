package columns

import (
	"fmt"
	"slices"
	"strings"
	"sync"
)

// builtInNames are the names that no segment has to spell, in the order in which meters tend to
// send them. They are part of the format: adding, moving or changing one needs a new version.
var builtInNames = slices.Concat(strings.Fields(`
	kwh equipment_id emucs_version dsmr_version
	energy_import_t1_kwh energy_import_t2_kwh energy_export_t1_kwh energy_export_t2_kwh tariff
	power_import_kw power_export_kw power_failures long_power_failures
	power_failure_1_end power_failure_1_s
	voltage_sags_l1 voltage_sags_l2 voltage_sags_l3
	voltage_swells_l1 voltage_swells_l2 voltage_swells_l3
	voltage_l1_v voltage_l2_v voltage_l3_v current_l1_a current_l2_a current_l3_a
	power_import_l1_kw power_import_l2_kw power_import_l3_kw
	power_export_l1_kw power_export_l2_kw power_export_l3_kw
	gas_m3 valve water_m3 heat_gj message message_code ean grid_configuration
	breaker limit_kw current_limit_l1_a limit_a demand_import_kw peak_import_kw peak_import_time
	energy_import_kwh energy_export_kwh reactive_energy_import_kvarh reactive_energy_export_kvarh
	reactive_power_import_kvar reactive_power_export_kvar
	reactive_power_import_l1_kvar reactive_power_import_l2_kvar reactive_power_import_l3_kvar
	reactive_power_export_l1_kvar reactive_power_export_l2_kvar reactive_power_export_l3_kvar
	energy_import_wh energy_import_t1_wh energy_import_t2_wh power_import_w
	energy_export_wh energy_export_t1_wh energy_export_t2_wh power_export_w
	reactive_energy_import_varh reactive_energy_import_t1_varh reactive_energy_import_t2_varh reactive_power_import_var
	reactive_energy_export_varh reactive_energy_export_t1_varh reactive_energy_export_t2_varh reactive_power_export_var
	frequency_hz value`),
	logNames("power_failure", 2, 10, "end", "s"),
	logNames("peak_history", 1, 13, "recorded", "time", "kw"))

// logNames returns the names in some rows of one of a meter's logs.
func logNames(log string, first, last int, fields ...string) (names []string) {
	for row := first; row <= last; row++ {
		for _, field := range fields {
			names = append(names, fmt.Sprintf("%s_%d_%s", log, row, field))
		}
	}
	return names
}

var builtInIndex = sync.OnceValue(func() map[string]int {
	index := make(map[string]int, len(builtInNames))
	for i, name := range builtInNames {
		index[name] = i
	}
	return index
})

// name writes a value's name as the jump to its place in the table of names: the built-in ones,
// then the segment's own. The place after the last adds a name.
func (e *encoder) name(name string) {
	place, known := builtInIndex()[name]
	if !known {
		place, known = e.ownNames[name]
	}
	if !known {
		place = len(builtInNames) + len(e.ownNames)
		e.ownNames[name] = place
	}
	e.int(int64(place - e.nextName))
	e.nextName = place + 1
	if !known {
		e.text(name, e.lastOwnName)
		e.lastOwnName = name
	}
}

func (d *decoder) name() string {
	place := d.within("a name's place", int64(d.nextName)+d.int(), len(builtInNames)+len(d.ownNames))
	d.nextName = place + 1
	own := place - len(builtInNames)
	if own < 0 {
		return builtInNames[place]
	}
	if own == len(d.ownNames) {
		d.lastOwnName = d.text(d.lastOwnName)
		d.ownNames = append(d.ownNames, d.lastOwnName)
	}
	return d.ownNames[own]
}
