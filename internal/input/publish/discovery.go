package publish

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"meshnode/internal/input/mqtt"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

// A sensor is Home Assistant's discovery message for one value.
type sensor struct {
	Name             string         `json:"name"`
	UniqueID         string         `json:"unique_id"`
	StateTopic       string         `json:"state_topic"`
	Unit             string         `json:"unit_of_measurement,omitempty"`
	DeviceClass      string         `json:"device_class,omitempty"`
	StateClass       string         `json:"state_class"`
	Availability     []availability `json:"availability"`
	AvailabilityMode string         `json:"availability_mode"`
	Device           device         `json:"device"`
	Origin           origin         `json:"origin"`
}

type availability struct {
	Topic string `json:"topic"`
}

type device struct {
	Identifiers []string `json:"identifiers"`
	Name        string   `json:"name"`
}

type origin struct {
	Name    string `json:"name"`
	Version string `json:"sw_version,omitempty"`
}

var (
	unsafe = regexp.MustCompile(`[^A-Za-z0-9_-]`)
	// past knows the rows of logs, and the registers of earlier billing periods.
	past = regexp.MustCompile(`^(peak_history|power_failure)_\d|[*&]\d+$`)
)

// slug makes a name fit for a topic and an id. Names that differ keep different slugs.
func slug(name string) string {
	const longest = 64
	plain := unsafe.ReplaceAllString(name, "_")
	if plain == name && len(name) <= longest {
		return name
	}
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%.*s-%x", longest, plain, sum[:4])
}

// meaningOf says what a value is, if it is a quantity of the present that a meter's protocol names.
func meaningOf(v reading.Value, r *reading.Reading) (m obis.Meaning, isSensor bool) {
	if v.Kind != reading.Number {
		return m, false
	}
	m = obis.Explain(v.Name)
	if i := slices.IndexFunc(r.Values, func(u reading.Value) bool { return u.Name == v.Name+obis.UnitSuffix }); i >= 0 {
		m.Unit = obis.Unit(r.Values[i].Text)
	}
	return m, m.Kind != obis.Unknown && !past.MatchString(v.Name)
}

// discovery returns the message that makes a sensor of a value.
func (p *Publisher) discovery(m *meter, name string, meaning obis.Meaning) mqtt.Publication {
	id := root + "_" + p.config.Hub + "_" + slug(m.name)
	s := sensor{Name: title(meaning.Quantity), UniqueID: id + "_" + slug(name), StateTopic: m.topic + "/" + slug(name),
		Availability: m.availability, AvailabilityMode: "all",
		Device: device{Identifiers: []string{id}, Name: m.name}, Origin: origin{Name: root, Version: p.config.Version}}
	s.Unit, s.DeviceClass, s.StateClass = classes(meaning)
	payload, _ := json.Marshal(s) // it is all strings
	return mqtt.Publication{Topic: p.config.Discovery + "/sensor/" + s.UniqueID + "/config", Payload: string(payload), Retain: true}
}

// title turns energy_import_t1 into Energy import T1.
func title(quantity string) string {
	words := strings.Split(quantity, "_")
	for i, word := range words {
		if i == 0 || len(word) > 1 && word[1] <= '9' {
			words[i] = strings.ToUpper(word[:1]) + word[1:]
		}
	}
	return strings.Join(words, " ")
}

// Home Assistant refuses a sensor whose unit or state class does not suit its
// device class. The classes and units that only its later versions know, such as
// reactive energy and kvar, are left out: those sensors have a unit and no class.
var (
	registerClasses = map[string]string{"Wh": "energy", "kWh": "energy", "MWh": "energy", "MJ": "energy", "GJ": "energy",
		"m3": "volume", "L": "volume", "h": "duration"}
	instantClasses = map[string]string{"W": "power", "kW": "power", "V": "voltage", "A": "current", "Hz": "frequency",
		"VA": "apparent_power", "var": "reactive_power"}
	symbols = map[string]string{"m3": "m³", "dm3": "L", "m3ph": "m³/h", "deg": "°", "percent": "%"}
)

const onlyRising = "total_increasing"

func classes(m obis.Meaning) (unit, deviceClass, stateClass string) {
	deviceClass, stateClass = instantClasses[m.Unit], "measurement"
	if m.Kind == obis.Register {
		deviceClass, stateClass = registerClasses[m.Unit], onlyRising
	}
	switch {
	case strings.Contains(m.Quantity, "16.8."): // import less export, which falls
		stateClass = "total"
	case strings.HasPrefix(m.Quantity, "power_factor") && m.Unit == "":
		deviceClass = "power_factor"
	case deviceClass == "volume" && m.Quantity == "gas" && m.Unit == "m3":
		deviceClass = "gas"
	case deviceClass == "volume" && strings.HasSuffix(m.Quantity, "water"):
		deviceClass = "water"
	}
	if symbol, differs := symbols[m.Unit]; differs {
		return symbol, deviceClass, stateClass
	}
	return m.Unit, deviceClass, stateClass
}
