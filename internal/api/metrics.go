package api

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"meshnode/internal/wording"
)

// metrics tells of the hub and never of its readings' values.
func (s *Server) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(hubCollector{s}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	// A compressor's window would cost the hub more memory than the answer has bytes.
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true})
}

type hubCollector struct{ *Server }

func (hubCollector) Describe(chan<- *prometheus.Desc) {}

func (c hubCollector) Collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
		desc := prometheus.NewDesc("meshnode_"+name, help, nil, labels)
		metric, err := prometheus.NewConstMetric(desc, kind, float64(value))
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		out <- metric
	}
	gauge := func(name, help string, value int64) { emit(prometheus.GaugeValue, name, help, value, nil) }
	gauges := func(name, help, label string, values map[string]int64) {
		for key, value := range values {
			emit(prometheus.GaugeValue, name, help, value, prometheus.Labels{label: key})
		}
	}

	s := c.hub.Status()
	up, lost, healed := wording.Census(s)
	emit(prometheus.GaugeValue, "info", "The hub's name, peer id and version.", 1, prometheus.Labels{"name": s.Name, "id": s.ID, "version": c.cfg.Version})
	gauge("tolerates", "Further losses of hubs that protected readings would survive now.", int64(s.Tolerates))
	gauge("tolerate", "Losses of hubs that the hub is set to survive.", int64(s.Tolerate))
	gauge("readings", "The hub's own stored readings.", s.Readings)
	gauge("unprotected_readings", "Stored readings that are not yet protected.", s.UnprotectedReadings)
	gauge("adopted_readings", "Readings taken over from lost hubs.", s.AdoptedReadings)
	gauge("expired_readings", "Readings past their retention that are still on the disk.", s.ExpiredReadings)
	gauge("neighbours", "Neighbours that are linked now.", int64(len(s.Neighbours)))
	gauge("silent_neighbours", "Former neighbours that are out of reach.", int64(len(s.Silent)))
	gauges("hubs", "Hubs in the mesh, or in a town those of the neighbourhood.", "state", map[string]int64{"up": int64(up), "lost": int64(lost), "healed": int64(healed)})
	gauges("column_bytes", "What the hub stores.", "kind", map[string]int64{"data": s.DataBytes, "adopted": s.AdoptedBytes, "parity": s.ParityBytes, "copy": s.CopyBytes})
	gauge("disk_bytes", "Disk space allocated to the store.", s.DiskBytes)
	gauge("planned", "1 if the hub has a plan.", bit(s.Plan != ""))
	gauge("settled", "1 if the plan fits the live graph and no work is waiting.", bit(s.Settled))
	gauge("refusing", "1 if new readings are refused.", bit(s.Refusing != ""))
	gauge("retired", "1 if the hub has been taken out of its mesh.", bit(s.Retired))
	gauge("held_up_by", "Hubs whose program is too old for the mesh to give space back.", int64(len(s.HeldUpBy)))
	gauge("problems", "Problems that the status lists.", int64(len(s.Problems)))
	table := c.nearbyMeters(c.serving)
	gauge("meters_complete", "1 if every hub's meters are listed in full.", bit(table.Complete))
	gauge("meters_notices", "Notices about hubs that come with the list of meters.", int64(len(table.Notices)))
	for _, m := range table.Meters {
		// A hub may have several rows with no meter's name, and the first flag tells them apart.
		if m.Meter == "" && len(m.Flags) > 0 {
			m.Meter = "(" + string(m.Flags[0]) + ")"
		}
		labels := prometheus.Labels{"hub": m.Hub, "hub_id": m.HubID, "meter": m.Meter}
		emit(prometheus.GaugeValue, "meter_readings", "Stored readings of a meter.", m.Readings, labels)
		if !m.Last.IsZero() {
			emit(prometheus.GaugeValue, "meter_last_timestamp_seconds", "The time of a meter's last reading.", m.Last.Unix(), labels)
		}
		for _, flag := range m.Flags {
			labels["flag"] = string(flag)
			emit(prometheus.GaugeValue, "meter_flag", "1 for each flag that meshnode meters gives a meter.", 1, labels)
		}
	}
	for _, in := range c.hub.Inputs() {
		labels := prometheus.Labels{"kind": in.Kind, "source": in.Source}
		emit(prometheus.GaugeValue, "input_up", "1 if the input is connected.", bit(in.Up.Load()), labels)
		emit(prometheus.CounterValue, "input_readings_total", "Readings taken from the input.", in.Readings.Load(), labels)
		emit(prometheus.CounterValue, "input_bad_total", "Telegrams or messages that could not be read.", in.Bad.Load(), labels)
	}
}

func bit(on bool) int64 {
	if on {
		return 1
	}
	return 0
}
