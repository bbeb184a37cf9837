package series

import (
	"regexp"
	"slices"

	"meshnode/node/reading"
)

var (
	statusName = regexp.MustCompile(`(?i)status|statut|validat|validier|qualit|kwaliteit|kvalitet|calidad|estimat|` +
		`^(state|stato|estado|flags?)$`)
	statusText = regexp.MustCompile(`(?i)^(actual|estimated?|(in)?valid(ated)?|provisional|` +
		`preliminary|final|substituted?|measured|calculated|corrected|interpolated|missing|` +
		`geschat|gevalideerd|gemeten|uitgelezen|voorlopig|geen verbruik|estimée?|validée?|réel(le)?|mesurée?|` +
		`geschätzt|gemessen|ersatzwert|wahrer wert|vorläufig|estimad[ao]|real|stimat[ao]|reale)$`)
	// timeText is a time of day or a range of them, with any date. It is no OBIS code, such as 1-0:16.8.0.
	timeText = regexp.MustCompile(`(?i)^([\d./-]{8,10}[ T])?\d\d?:\d\d(:\d\d(\.\d+)?)?` +
		`([\sZ+–-][\d\s:./TZ+–apm-]*|[ap]m)?$`)
	dateText = regexp.MustCompile(`^(\d{4}[./-]\d\d?[./-]\d\d?|\d\d?[./-]\d\d?[./-]\d{4}|\d\d[./-]\d\d[./-]\d\d)$`)
)

// SameButStatus reports whether two readings differ in nothing but a status, as
// when an export comes again with its estimates confirmed.
func SameButStatus(a, b reading.Reading) bool {
	if len(a.Values) != len(b.Values) {
		return false
	}
	differs := false
	for _, v := range a.Values {
		i := slices.IndexFunc(b.Values, func(w reading.Value) bool { return w.Name == v.Name })
		if i < 0 {
			return false
		}
		w := b.Values[i]
		if v == w {
			continue
		}
		isText := v.Kind != reading.Number && w.Kind != reading.Number
		bothStatus := func() bool { return statusText.MatchString(v.Text) && statusText.MatchString(w.Text) }
		if differs = true; !isText || !statusName.MatchString(v.Name) && !bothStatus() {
			return false
		}
	}
	return differs
}

// mayName reports whether a column's texts could be names of series: it is no status, and no time.
func (c *column) mayName() bool {
	statuses, times := 0, 0
	for text := range c.texts {
		if statusText.MatchString(text) {
			statuses++
		} else if timeText.MatchString(text) || dateText.MatchString(text) {
			times++
		}
	}
	return len(c.texts) <= maxTexts && !statusName.MatchString(c.name) && 2*max(statuses, times) <= len(c.texts)
}
