package obis

import "testing"

func TestKinds(t *testing.T) {
	for want, list := range map[Kind][]string{
		Register: {"energy_import_t1_kwh", "energy_import", "energy_import_t10_wh", "reactive_energy_q1_varh", "gas_m3",
			"heat_gj", "voltage_sags_l1", "power_failures", "1-0:16.8.0", "5.8.1"},
		Instant: {"power_import_l2_kw", "voltage_l1_v", "current_a", "tariff", "power_failure_1_s", "peak_history_12_kw",
			"1-0:36.7.0", "1-0:1.8.1*07"},
		Unknown: {"", "kwh", "gas", "gas_time", "ENERGY.Total", "energy_import_cost", "1-1:1.29.0", "1-0:16.8.0_unit", "list9_2"},
	} {
		for _, name := range list {
			if got := KindOf(name); got != want {
				t.Errorf("%q is of kind %d, want %d", name, got, want)
			}
		}
	}
	for code, name := range names {
		if KindOf(name) == Unknown && KindOf(name+"_kwh") == Unknown {
			t.Errorf("%s, %s, has no kind", code, name)
		}
	}
}

func TestScale(t *testing.T) {
	for _, c := range []struct {
		number string
		scaler int8
		want   string
	}{
		{"12", 1, "120"}, {"0", 2, "0"}, {"0", -2, "0.00"}, {"-10550", -2, "-105.50"}, {"-5", -3, "-0.005"},
		{"18446744073709551615", -4, "1844674407370955.1615"}, {"0.25", 1, "2.5"}, {"1.5", 3, "1500"}, {"007", 0, "7"},
	} {
		if got := Scale(c.number, c.scaler); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
	if signed, unsigned := Integer([]byte{0xff, 0x14, 0x79}, true), Integer([]byte{0xff, 0x14, 0x79}, false); signed != "-60295" || unsigned != "16716921" {
		t.Errorf("three bytes give %s and %s", signed, unsigned)
	}
}
