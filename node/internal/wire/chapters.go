package wire

import "meshnode/internal/codec"

// AskChapters asks a hub for chapters.
type AskChapters struct{}

// Code describes the request to a coder.
func (*AskChapters) Code(*codec.Coder) {}

// KeepChapters gives a neighbour chapters to keep.
type KeepChapters struct{}

// Code describes the request to a coder.
func (*KeepChapters) Code(*codec.Coder) {}
