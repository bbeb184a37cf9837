// Package planfile is a plan as JSON, with hubs by name, and the file of rates
// that one can be made for.
package planfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"meshnode/erasure"
	"meshnode/topology"
)

const maxFileSize = 256 << 20

type plan struct {
	Tolerate        int                   `json:"tolerate"`
	MDS             bool                  `json:"mds"`
	Overhead        float64               `json:"overhead"`
	OverheadAtRates float64               `json:"overhead_at_rates,omitempty"`
	Floor           float64               `json:"floor"`
	Construction    topology.Construction `json:"construction"`
	Hubs            []hub                 `json:"hubs"`
}

type hub struct {
	Name        string   `json:"name"`
	Tolerates   int      `json:"tolerates"`
	DataSymbols int      `json:"data_symbols"`
	Parity      [][]term `json:"parity"`
}

type term struct {
	Hub         string `json:"hub"`
	Symbol      int    `json:"symbol"`
	Coefficient byte   `json:"coefficient"`
}

// Write writes a plan that was fitted at these rates, if any, and the floor for them.
func Write(w io.Writer, p *topology.Plan, rates map[string]float64, floor float64) error {
	out := plan{Tolerate: p.Code.Tolerate, MDS: p.MDS(), Overhead: p.Overhead(), Floor: floor, Construction: p.Construction, Hubs: make([]hub, len(p.Hubs))}
	if len(rates) > 0 {
		out.OverheadAtRates = p.OverheadAt(rates)
	}
	for i, column := range p.Code.Hubs {
		h := &out.Hubs[i]
		h.Name, h.DataSymbols, h.Parity = p.Hubs[i], column.DataSymbols, make([][]term, len(column.Parity))
		for j, terms := range column.Parity {
			for _, t := range terms {
				h.Parity[j] = append(h.Parity[j], term{p.Hubs[t.Hub], t.Symbol, t.Coefficient})
				if t.Symbol == 0 { // Fit gives all of a hub's symbols as many holders
					out.Hubs[t.Hub].Tolerates++
				}
			}
		}
	}
	return json.NewEncoder(w).Encode(out)
}

// Read takes back what Write wrote. The code is valid, but not proved.
func Read(path string) (*topology.Plan, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	p, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s is not a plan as plan --json writes one: %w", path, err)
	}
	return p, nil
}

func parse(data []byte) (*topology.Plan, error) {
	var in plan
	if err := decode(data, &in); err != nil {
		return nil, err
	}
	p := &topology.Plan{Code: erasure.Code{Tolerate: in.Tolerate}, Construction: in.Construction}
	number := map[string]int{}
	for i, h := range in.Hubs {
		if _, twice := number[h.Name]; twice {
			return nil, fmt.Errorf("hub %q is listed twice", h.Name)
		}
		number[h.Name], p.Hubs = i, append(p.Hubs, h.Name)
	}
	for _, h := range in.Hubs {
		column := erasure.Column{DataSymbols: h.DataSymbols}
		for _, named := range h.Parity {
			var terms []erasure.Term
			for _, t := range named {
				source, listed := number[t.Hub]
				if !listed {
					return nil, fmt.Errorf("hub %q holds for %q, which is not listed", h.Name, t.Hub)
				}
				terms = append(terms, erasure.Term{Hub: source, Symbol: t.Symbol, Coefficient: t.Coefficient})
			}
			column.Parity = append(column.Parity, terms)
		}
		p.Code.Hubs = append(p.Code.Hubs, column)
	}
	return p, p.Code.Validate()
}

// ReadRates reads a JSON object of hubs' names and rates.
func ReadRates(path string) (map[string]float64, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	var rates map[string]float64
	if err := decode(data, &rates); err != nil {
		return nil, fmt.Errorf(`%s is not a list of rates such as {"n0": 3600, "n1": 2}: %w`, path, err)
	}
	return rates, nil
}

// decode keeps the names of Go's types out of its errors.
func decode[T any](data []byte, into *T) error {
	err := json.Unmarshal(data, into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("unexpected %s before byte %d", wrong.Value, wrong.Offset)
	}
	return err
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	// Windows saves with a byte-order mark, and PowerShell's > writes UTF-16.
	text := transform.NewReader(f, unicode.BOMOverride(transform.Nop))
	data, err := io.ReadAll(io.LimitReader(text, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxFileSize>>20)
	}
	return data, err
}
