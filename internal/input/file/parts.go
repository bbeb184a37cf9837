package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"meshnode/internal/input/lines"
	"meshnode/node/reading"
)

// minWordyReadings tells a log of states from a cover sheet with a few dates on it.
const minWordyReadings = 10

// A part is a file in an archive, a sheet, or a list in a JSON document. It is read as an input of its own.
type part struct {
	piece
	file    string // in an archive; empty if it is the input itself
	name    string // of a sheet or a list
	content func() io.Reader
	open    func(*input) (decoder, error)
}

func (p *part) String() string {
	if p.file != "" && p.name != "" {
		return p.file + ": " + p.name
	}
	return p.file + p.name
}

func (p *part) named(err error) error {
	if p.String() == "" {
		return err
	}
	return fmt.Errorf("%q: %w", p, err)
}

func (p *part) calledBy(name string) bool {
	return name != "" && slices.ContainsFunc([]string{p.String(), p.name, p.file, path.Base(p.file)}, func(n string) bool { return strings.EqualFold(n, name) })
}

// parts reads parts one after another.
type parts struct {
	*input
	list       []*part
	at         int
	reader     *Reader  // of the part at that index
	meter      string   // of its readings that name none
	inner      []string // the parts to choose inside a part
	done       []Summary
	relabelled bool
}

// openParts passes over the parts that hold no readings, and refuses all if one cannot be read.
func openParts(in *input, list []*part) (decoder, error) {
	ps := &parts{input: in, list: list}
	if err := ps.choose(); err != nil {
		return nil, err
	}
	if len(ps.list) == 0 {
		return nil, errors.New("there are no readings: it has no files or sheets")
	}
	if len(ps.list) > 1 {
		if err := ps.tryAll(); err != nil {
			return nil, err
		}
	}
	return ps, ps.start()
}

func (ps *parts) choose() error {
	if len(ps.list) == 1 && ps.list[0].String() == "" { // gzip leaves the choice to what is in it
		ps.inner = ps.Parts
		return nil
	}
	for _, name := range ps.Parts {
		if !slices.ContainsFunc(ps.list, func(p *part) bool { return p.calledBy(name) }) {
			var names []string
			for _, p := range ps.list {
				names = append(names, p.String())
			}
			return fmt.Errorf("--part %q is not among %s", name, list(names))
		}
	}
	if len(ps.Parts) > 0 {
		ps.list = slices.DeleteFunc(ps.list, func(p *part) bool { return !slices.ContainsFunc(ps.Parts, p.calledBy) })
	}
	return nil
}

// inputOf makes the input of a part, with a name for the meter of readings that name none.
func (ps *parts) inputOf(p *part, meter string) *input {
	in, _ := newInput(ps.Options) // they have been checked
	in.Name, in.Parts, in.summary, in.fallback = "", ps.inner, Summary{Name: p.String()}, meter
	in.source = lines.NewSource(p.content(), in.TempDir)
	return in
}

// tryAll reads the top of each part, to see which hold readings and which are rivals.
func (ps *parts) tryAll() error {
	var (
		kept    []*part
		pieces  []*piece
		compare comparison
		refusal error
	)
	for _, p := range ps.list {
		compare.turnTo(&p.piece)
		in := ps.inputOf(p, ps.defaultMeter())
		holds, err := try(p, in, &compare)
		switch {
		case err != nil && (in.tabular || len(ps.Parts) > 0):
			ps.tabular = true
			return fmt.Errorf("%w; or choose others with --part", p.named(err))
		case err == nil && (holds || in.tabular || len(ps.Parts) > 0):
			kept, pieces = append(kept, p), append(pieces, &p.piece)
		default:
			err = cmp.Or(err, errors.New("found no time with a number beside it"))
			refusal = cmp.Or(refusal, p.named(err))
			cause, _, _ := strings.Cut(err.Error(), "; ")
			ps.summary.note("%q was passed over, as it seems to hold no readings: %s", p, cause)
		}
	}
	compare.turnTo(nil)
	if len(kept) == 0 {
		return fmt.Errorf("none of its %d parts holds readings; %w", len(ps.list), refusal)
	}
	inFile := map[string]int{}
	for _, p := range kept {
		inFile[p.file]++
	}
	for _, p := range kept {
		if inFile[p.file] > 1 {
			p.title = append(p.title, p.name)
		}
	}
	tellApart(pieces, false)
	ps.list = kept
	return nil
}

func try(p *part, in *input, compare *comparison) (holds bool, err error) {
	d, err := p.open(in)
	if err != nil {
		return false, err
	}
	r := newReader(in, d)
	for rows := 0; rows < comparedValues && !compare.full(); rows++ {
		next, err := r.Next()
		if _, bad := errors.AsType[*RowError](err); bad {
			continue
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return false, err
		}
		key := []string{next.Meter, next.Time.String()}
		for _, v := range next.Values {
			if v.Kind == reading.Text {
				key = append(key, v.Text)
			}
		}
		row := hashOf(key...)
		for _, v := range next.Values {
			if v.Kind == reading.Number {
				compare.add(row, v.Name, v.Text)
			}
		}
	}
	return compare.values > 0 || in.summary.Readings >= minWordyReadings, nil
}

// meterOf names a part's meter after the file that it is in, and after what tells it from other series.
func (ps *parts) meterOf(p *part) string {
	switch oneFile := ps.list[0].file == ps.list[len(ps.list)-1].file; {
	case oneFile && p.file != "":
		return tidy(stem(path.Base(p.file)) + " " + p.label)
	case oneFile:
		return strings.TrimSpace(ps.defaultMeter() + " " + p.label)
	}
	return cmp.Or(p.label, ps.defaultMeter())
}

func (ps *parts) start() error {
	p := ps.list[ps.at]
	ps.meter = ps.meterOf(p)
	in := ps.inputOf(p, ps.meter)
	if ps.reader != nil {
		in.slab = ps.reader.in.slab // or each short part would pin one of its own
	}
	d, err := p.open(in)
	ps.tabular = ps.tabular || in.tabular
	if err != nil {
		return p.named(err)
	}
	ps.reader = newReader(in, d)
	return nil
}

func (ps *parts) next(r *row) error {
	for {
		p := ps.list[ps.at]
		next, err := ps.reader.Next()
		if errors.Is(err, io.EOF) && ps.at+1 < len(ps.list) {
			if len(ps.done) < maxPartSummaries {
				ps.done = append(ps.done, ps.reader.Summary())
			}
			ps.at++
			if err := ps.start(); err != nil {
				return err
			}
			continue
		}
		*r = row{Reading: next, line: ps.reader.row.line, part: cmp.Or(p.String(), ps.reader.row.part)}
		if bad, ok := errors.AsType[*RowError](err); ok {
			r.err = bad.Err
		} else if errors.Is(err, io.EOF) {
			return err
		} else if err != nil {
			return p.named(err)
		} else if p.contested && p.label != "" && (ps.Meter != "" || !strings.HasPrefix(next.Meter, ps.meter)) {
			ps.relabelled = true
			for i := range next.Values {
				next.Values[i].Name = labelled(next.Values[i].Name, p.label)
			}
		}
		return nil
	}
}

// explain describes each part. A single one stands for the whole.
func (ps *parts) explain(s *Summary) {
	if ps.relabelled {
		s.note("parts have other numbers for the same meter and times, so the names of values end in what tells the parts apart")
	}
	current := ps.reader.Summary()
	if len(ps.list) > 1 {
		s.Parts, s.PartCount = slices.Clone(ps.done), len(ps.list)
		if len(s.Parts) < maxPartSummaries {
			s.Parts = append(s.Parts, current)
		}
		return
	}
	whole := *s
	*s = current
	if whole.Format != current.Format {
		s.Container = whole.Format
	}
	s.Name, s.Part = whole.Name, cmp.Or(current.Name, current.Part)
	s.Bad, s.Notes = whole.Bad, append(s.Notes, whole.Notes...)
}
