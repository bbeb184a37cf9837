package output

import "meshnode/node/reading"

type jsonEncoder struct {
	origin     reading.Origin
	hub, hubID []byte
	meter      []byte
	names      memo
	time       calendar
	received   repeater
}

func (e *jsonEncoder) series(o reading.Origin, meter string) {
	if e.hub == nil || o != e.origin {
		e.origin = o
		e.hub = appendJSONString(append(e.hub[:0], `{"hub":`...), o.Name)
		e.hubID = appendJSONString(append(e.hubID[:0], `},"hub_id":`...), o.ID)
	}
	e.meter = append(appendJSONString(append(e.meter[:0], `,"meter":`...), meter), `,"time":"`...)
}

func (e *jsonEncoder) append(b []byte, r *reading.Reading) ([]byte, error) {
	b = append(append(b, e.hub...), e.meter...)
	b = append(e.time.append(b, r.Time), `","values":{`...)
	for i, v := range r.Values {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(append(b, e.names.get(i, v.Name, appendJSONString)...), ':')
		switch v.Kind {
		case reading.Text:
			b = appendJSONString(b, v.Text)
		case reading.Null:
			b = append(b, "null"...)
		default:
			b = append(b, v.Text...)
		}
	}
	b = append(b, e.hubID...)
	if !r.Received.IsZero() {
		b = append(e.received.append(append(b, `,"received":"`...), r.Received), '"')
	}
	return append(b, "}\n"...), nil
}

const hexDigits = "0123456789ABCDEF"

func appendJSONString(b []byte, s string) []byte {
	b = append(b, '"')
	start := 0
	for i := range len(s) {
		c := s[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		b, start = append(b, s[start:i]...), i+1
		switch c {
		case '"', '\\':
			b = append(b, '\\', c)
		case '\n':
			b = append(b, `\n`...)
		default:
			b = append(b, '\\', 'u', '0', '0', hexDigits[c>>4], hexDigits[c&15])
		}
	}
	return append(append(b, s[start:]...), '"')
}
