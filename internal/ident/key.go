package ident

import "crypto/ed25519"

// A Scheme makes and checks signatures of ed25519.SignatureSize bytes.
type Scheme interface {
	Sign(key ed25519.PrivateKey, message []byte) []byte
	Verify(id ID, message, signature []byte) bool
}

// Ed25519 is the scheme of every real mesh.
type Ed25519 struct{}

// Sign signs message.
func (Ed25519) Sign(key ed25519.PrivateKey, message []byte) []byte { return ed25519.Sign(key, message) }

// Verify reports whether the hub signed message.
func (Ed25519) Verify(id ID, message, signature []byte) bool { return id.Verify(message, signature) }

// A Key signs for one hub.
type Key struct {
	Private ed25519.PrivateKey
	Scheme  Scheme
}

// ID returns the identity that the key signs for.
func (k Key) ID() ID { return Of(k.Private) }

// Sign signs message.
func (k Key) Sign(message []byte) []byte { return k.Scheme.Sign(k.Private, message) }
