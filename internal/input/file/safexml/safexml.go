// Package safexml streams the elements of XML from anywhere in bounded memory.
// It goes by local names, and expands no entities but XML's own.
package safexml

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/htmlindex"
)

// Limits on a document.
const (
	maxDepth = 64
	maxText  = 1 << 20 // bytes in a tag, or between two
)

var errLong = fmt.Errorf("the XML has a tag or a text longer than the limit of %d bytes", maxText)

// A Decoder gives the starts and ends of elements.
type Decoder struct {
	// Name is the present element's, and End says whether it starts or ends here.
	Name string
	End  bool

	xml   *xml.Decoder
	input rationed
	path  []string
	attrs []xml.Attr
	text  []byte
}

type rationed struct {
	io.Reader
	left int
}

func (r *rationed) Read(p []byte) (int, error) {
	if r.left < 0 {
		return 0, errLong
	}
	n, err := r.Reader.Read(p)
	r.left -= n
	return n, err
}

// New reads r in the encoding that it declares, or as UTF-8 if decoded is set.
func New(r io.Reader, decoded bool) *Decoder {
	d := &Decoder{input: rationed{Reader: r}}
	d.xml = xml.NewDecoder(&d.input)
	d.xml.CharsetReader = func(name string, r io.Reader) (io.Reader, error) {
		// A declaration that could be read byte by byte is not in UTF-16, whatever it says.
		if decoded || strings.HasPrefix(strings.ToLower(name), "utf") {
			return r, nil
		}
		e, err := htmlindex.Get(name)
		if err != nil {
			return nil, err
		}
		return e.NewDecoder().Reader(r), nil
	}
	return d
}

// Next goes to the next start or end. It returns io.EOF only after a whole document.
func (d *Decoder) Next() error {
	if d.End {
		d.path = d.path[:len(d.path)-1]
	}
	for d.text, d.End, d.input.left = d.text[:0], false, maxText; ; {
		token, err := d.xml.RawToken()
		if errors.Is(err, io.EOF) && len(d.path) > 0 {
			return errors.New("the XML is cut short")
		} else if err != nil {
			return err
		}
		switch t := token.(type) {
		case xml.CharData:
			d.text = append(d.text, t...)
		case xml.StartElement:
			if len(d.path) == maxDepth {
				return fmt.Errorf("the XML is nested deeper than the limit of %d", maxDepth)
			}
			d.Name, d.attrs, d.path = t.Name.Local, t.Attr, append(d.path, t.Name.Local)
			return nil
		case xml.EndElement:
			if n := len(d.path); n == 0 || d.path[n-1] != t.Name.Local {
				return fmt.Errorf("line %d: the XML closes %.40q, which is not open", d.Line(), t.Name.Local)
			}
			d.Name, d.End = t.Name.Local, true
			return nil
		}
	}
}

// Each calls visit at every start and end, until the document ends or visit fails.
func (d *Decoder) Each(visit func() error) error {
	for {
		if err := d.Next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := visit(); err != nil {
			return err
		}
	}
}

// Parent names the element around the present one.
func (d *Decoder) Parent() string {
	if len(d.path) < 2 {
		return ""
	}
	return d.path[len(d.path)-2]
}

// Attr returns an attribute of the element that last started.
func (d *Decoder) Attr(name string) string {
	for _, a := range d.attrs {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

// Text returns what stands before the present tag: at the end of an element with no others in it, its text.
func (d *Decoder) Text() string { return string(d.text) }

// Line counts from 1.
func (d *Decoder) Line() int {
	line, _ := d.xml.InputPos()
	return line
}
