package mesh

import (
	"errors"
	"strings"
)

var (
	// ErrClosed is why nothing works after Close.
	ErrClosed = errors.New("the mesh is closed")
	// ErrNoLink refuses a call whose route does not start at a link. It was not sent.
	ErrNoLink = errors.New("no link")
)

// A RemoteError is a failure that came back in answer to a call: from the
// Handler of the last hub, or from a hub that could not pass the call on.
type RemoteError struct {
	text  string
	known error
}

// Error returns the other hub's words, on one line and safe to print.
func (e *RemoteError) Error() string { return e.text }

// Unwrap returns the one of Config.Errors that the other hub failed with, if any.
func (e *RemoteError) Unwrap() error { return e.known }

// encodeFailure returns an error's text, which ends in that of the known error in it.
func (m *Mesh) encodeFailure(failure error) []byte {
	text, ending := failure.Error(), ""
	for _, known := range m.cfg.Errors {
		if errors.Is(failure, known) {
			ending = ": " + known.Error()
			break
		}
	}
	if len(text) > maxFailure || !strings.HasSuffix(": "+text, ending) {
		text = text[:min(len(text), max(maxFailure-len(ending), 0))] + ending
	}
	return []byte(text)
}

func (m *Mesh) decodeFailure(answer []byte) error {
	text := string(answer[:min(len(answer), maxFailure)])
	failure := &RemoteError{text: oneLine(text)}
	for _, known := range m.cfg.Errors {
		if strings.HasSuffix(": "+text, ": "+known.Error()) {
			failure.known = known
			break
		}
	}
	return failure
}
