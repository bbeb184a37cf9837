package greenbutton

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"meshnode/internal/input/file/safexml"
)

// Limits on what is remembered of a feed.
const (
	maxLinkBytes = 16 << 20 // counting entryBytes for each entry, link and block
	entryBytes   = 64
	maxSeries    = 1000
)

// ErrOther is returned for XML that has no intervals.
var ErrOther = errors.New("this is XML, but has no Green Button intervals; export the readings as CSV")

// A Feed says what each block of intervals measures.
type Feed struct {
	blocks []*series
	// Names are those of the measured values, and Points those of the UsagePoints if there are several.
	Names, Points []string
	// Unlinked means that some block's ReadingType was taken from the order of the entries.
	Unlinked bool
}

// A series is a MeterReading.
type series struct {
	point  string
	name   string // of the measured value
	prefix string // of the names of the others
	power  int
	length string // of an interval that does not say, in seconds

	usagePoint, readingType *entry
}

// An entry is a resource and its links.
type entry struct {
	kind, self, up, title string
	related               []string
	fields                map[string]string // of a ReadingType
	blocks, line          int
	// The latest entry of each kind above this one.
	usagePoint, meterReading, readingType *entry
}

var typeFields = []string{"uom", "flowDirection", "powerOfTenMultiplier", "accumulationBehaviour", "intervalLength"}

// Read reads a whole feed, and follows its links.
func Read(x *safexml.Decoder) (*Feed, error) {
	var (
		entries []*entry
		size    int
		e       = &entry{}
	)
	finish := func() {
		next := &entry{usagePoint: e.usagePoint, meterReading: e.meterReading, readingType: e.readingType}
		switch e.kind {
		case "UsagePoint":
			next.usagePoint = e
		case "MeterReading":
			next.meterReading = e
		case "ReadingType":
			next.readingType = e
		}
		if e.kind != "" {
			entries = append(entries, e)
		}
		e = next
	}
	err := x.Each(func() error {
		switch {
		case x.Name == "entry":
			finish()
		case x.End && x.Name == "title" && x.Parent() == "entry":
			e.title = fmt.Sprintf("%.60s", strings.Join(strings.Fields(x.Text()), " "))
			size += len(e.title)
		case x.End && x.Parent() == "ReadingType" && e.fields != nil && slices.Contains(typeFields, x.Name):
			e.fields[x.Name] = fmt.Sprintf("%.20s", strings.TrimSpace(x.Text()))
		case x.End:
		case x.Name == "link":
			size += entryBytes + len(x.Attr("href"))
			e.link(x.Attr("rel"), strings.TrimRight(strings.TrimSpace(x.Attr("href")), "/"))
		case x.Name == "IntervalBlock":
			e.kind, e.blocks, e.line, size = x.Name, e.blocks+1, x.Line(), size+entryBytes
		case e.blocks > 0:
		case x.Name == "ReadingType":
			e.kind, e.fields, size = x.Name, map[string]string{}, size+8*entryBytes
		case x.Name == "UsagePoint", x.Name == "MeterReading":
			e.kind, size = x.Name, size+2*entryBytes
		}
		if size > maxLinkBytes {
			return fmt.Errorf("the feed has more than the limit of %d MiB of links; download a shorter period", maxLinkBytes>>20)
		}
		return nil
	})
	finish()
	if err != nil {
		return nil, err
	}
	return resolve(entries)
}

func (e *entry) link(rel, href string) {
	switch rel {
	case "self":
		e.self = href
	case "up":
		e.up = href
	case "related":
		e.related = append(e.related, href)
	}
}

// An index finds the entries of one kind by their links.
type index struct {
	all               []*entry
	bySelf, byRelated map[string]*entry
}

func indexOf(entries []*entry, kind string) index {
	x := index{bySelf: map[string]*entry{}, byRelated: map[string]*entry{}}
	for _, e := range entries {
		if e.kind != kind || x.bySelf[e.self] != nil && e.self != "" {
			continue
		}
		x.all, x.bySelf[e.self] = append(x.all, e), e
		for _, href := range e.related {
			if other, shared := x.byRelated[href]; shared && other != e {
				x.byRelated[href] = nil
			} else {
				x.byRelated[href] = e
			}
		}
	}
	delete(x.bySelf, "")
	delete(x.byRelated, "")
	return x
}

// linked returns the entry that e names, that names e, or that e's address lies under.
func (x index) linked(e *entry) *entry {
	if e == nil {
		return nil
	}
	for _, href := range e.related {
		if found := x.bySelf[href]; found != nil {
			return found
		}
	}
	for _, href := range []string{e.self, e.up} {
		for range 4 {
			if found := cmp.Or(x.bySelf[href], x.byRelated[href]); found != nil {
				return found
			}
			href = href[:max(0, strings.LastIndexByte(href, '/'))]
		}
	}
	return nil
}

func (x index) only() *entry {
	if len(x.all) != 1 {
		return nil
	}
	return x.all[0]
}

func resolve(entries []*entry) (*Feed, error) {
	points, readings, types := indexOf(entries, "UsagePoint"), indexOf(entries, "MeterReading"), indexOf(entries, "ReadingType")
	f, known := &Feed{}, map[[3]*entry]*series{}
	var all []*series
	for _, e := range entries {
		if e.blocks == 0 {
			continue
		}
		meterReading := cmp.Or(readings.linked(e), readings.only(), e.meterReading)
		point := cmp.Or(points.linked(meterReading), points.linked(e), points.only(), e.usagePoint)
		kind := cmp.Or(types.linked(meterReading), types.linked(e), types.only())
		if kind == nil {
			kind, f.Unlinked = e.readingType, true
			if kind == nil {
				return nil, fmt.Errorf("line %d: no ReadingType gives the unit and the scale of this IntervalBlock", e.line)
			}
		}
		key := [3]*entry{point, meterReading, kind}
		if known[key] == nil {
			known[key] = &series{usagePoint: point, readingType: kind}
			all = append(all, known[key])
			if len(all) > maxSeries {
				return nil, fmt.Errorf("the feed has more than the limit of %d MeterReadings", maxSeries)
			}
		}
		f.blocks = append(f.blocks, slices.Repeat([]*series{known[key]}, e.blocks)...)
	}
	if len(all) == 0 {
		return nil, ErrOther
	}
	f.namePoints(all)
	return f, f.nameValues(all)
}

// namePoints names UsagePoints by the ends of their addresses.
func (f *Feed) namePoints(all []*series) {
	if !slices.ContainsFunc(all, func(s *series) bool { return s.usagePoint != all[0].usagePoint }) {
		return
	}
	names := map[*entry]string{}
	for _, s := range all {
		if p := s.usagePoint; names[p] == "" {
			name := ""
			if p != nil {
				name = cmp.Or(fmt.Sprintf("%.60s", strings.Trim(path.Base(p.self), "./")), p.title)
			}
			if name == "" || slices.Contains(f.Points, name) {
				name = strings.TrimSpace(fmt.Sprintf("%s #%d", name, len(f.Points)+1))
			}
			names[p], f.Points = name, append(f.Points, name)
		}
		s.point = names[s.usagePoint]
	}
}

// The commoner codes of ESPI's FlowDirectionKind and UnitSymbolKind.
const (
	flows = " 1=delivered 4=net 19=received 20=total "
	units = " 5=A 29=V 31=J 33=Hz 38=W 42=m3 61=VA 63=var 71=VAh 72=Wh 73=varh 119=ft3 128=US_gal 132=BTU 134=L 169=therm "
)

func lookUp(table, code, otherwise string) string {
	if _, rest, ok := strings.Cut(table, " "+code+"="); ok {
		name, _, _ := strings.Cut(rest, " ")
		return strings.ReplaceAll(name, "_", " ")
	}
	if code == "" || code == "0" {
		return ""
	}
	return otherwise + " " + code
}

// nameValues names each series after its flow and unit, and tells apart those that are alike.
func (f *Feed) nameValues(all []*series) error {
	taken := map[[2]string]bool{}
	for _, s := range all {
		fields := s.readingType.fields
		power, err := strconv.Atoi(cmp.Or(fields["powerOfTenMultiplier"], "0"))
		if err != nil || power < -12 || power > 12 {
			return fmt.Errorf("the powerOfTenMultiplier %q is not a whole number from -12 to 12", fields["powerOfTenMultiplier"])
		}
		flow, unit := cmp.Or(lookUp(flows, fields["flowDirection"], "flow"), "usage"), lookUp(units, fields["uom"], "unit")
		if kind := fields["accumulationBehaviour"]; kind == "1" || kind == "3" || kind == "9" { // ESPI's kinds of running total
			flow += " register"
		}
		if unit != "" {
			unit = " (" + unit + ")"
		}
		label := flow
		for n := 2; taken[[2]string{s.point, label + unit}]; n++ {
			label = fmt.Sprintf("%s #%d", flow, n)
		}
		s.name, s.prefix, s.power, s.length = label+unit, label+" ", power, fields["intervalLength"]
		taken[[2]string{s.point, s.name}] = true
		if !slices.Contains(f.Names, s.name) {
			f.Names = append(f.Names, s.name)
		}
	}
	return nil
}
