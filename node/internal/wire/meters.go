package wire

import (
	"meshnode/internal/codec"
	"meshnode/internal/ident"
)

// MaxAskedMeters bounds the hubs in one AskMeters.
const MaxAskedMeters = 256

// AskMeters asks a hub for its summary of meters, and for those that it keeps of
// some other hubs. The reply is Meters.
type AskMeters struct{ Of []ident.ID }

// Code describes the request to a coder.
func (m *AskMeters) Code(c *codec.Coder) { codec.List(c, &m.Of, MaxAskedMeters, (*ident.ID).Code) }

// Meters are signed summaries, the hub's own first.
type Meters struct{ Summaries [][]byte }

// Code describes the reply to a coder.
func (m *Meters) Code(c *codec.Coder) { codeBlobs(c, &m.Summaries) }

// KeepMeters gives a neighbour the sender's signed summary, in place of its last. The reply is Done.
type KeepMeters struct{ Summary []byte }

// Code describes the request to a coder.
func (m *KeepMeters) Code(c *codec.Coder) { c.Bytes(&m.Summary, MaxData) }
