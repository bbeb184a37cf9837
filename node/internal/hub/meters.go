package hub

import (
	"errors"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/wire"
)

// meters is what the hub knows of meters.
type meters struct{ hub *Hub }

func newMeters(h *Hub) *meters { return &meters{hub: h} }

func (*meters) update() {}

func (*meters) answer(*wire.AskMeters) (codec.Value, error) { return nil, errors.New("not served") }

func (*meters) keep(ident.ID, bool, *wire.KeepMeters) (codec.Value, error) {
	return nil, errors.New("not served")
}
