package wire

import "meshnode/internal/codec"

// AskMeters asks a hub for meters.
type AskMeters struct{}

// Code describes the request to a coder.
func (*AskMeters) Code(*codec.Coder) {}

// KeepMeters gives a neighbour meters to keep.
type KeepMeters struct{}

// Code describes the request to a coder.
func (*KeepMeters) Code(*codec.Coder) {}
