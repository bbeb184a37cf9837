package hub

import (
	"errors"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/wire"
)

// chapters is where in its streams which readings lie.
type chapters struct{ hub *Hub }

func newChapters(h *Hub) *chapters { return &chapters{hub: h} }

func (*chapters) update() {}

func (*chapters) answer(*wire.AskChapters) (codec.Value, error) { return nil, errors.New("not served") }

func (*chapters) keep(ident.ID, bool, *wire.KeepChapters) (codec.Value, error) {
	return nil, errors.New("not served")
}
