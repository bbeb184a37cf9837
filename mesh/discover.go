package mesh

import (
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
)

func (m *Mesh) checkInterfaces() error {
	if len(m.cfg.Interfaces) > 0 {
		return errors.New("discovery is not built yet")
	}
	return nil
}

func (m *Mesh) discover() {}

func (m *Mesh) isNear(peer.ID) bool { return false }
