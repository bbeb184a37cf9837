package mqtt

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"

	"meshnode/internal/output"
)

// maxTopics is how many topics' last messages are remembered.
const maxTopics = 8192

// A memory is what the hub knows of its session that the broker will not tell.
// Losing it may store a message twice, and never loses one.
type memory struct {
	path, session string
	filters       []string // that the session may have
	last          map[sum]lastMessage
}

// A lastMessage is a topic's, which the broker may have retained.
type lastMessage struct {
	sum    sum
	stored <-chan struct{}
}

// memoryFile is a memory on disk.
type memoryFile struct {
	Version int         `json:"version"`
	Session string      `json:"session"`
	Filters []string    `json:"filters"`
	Last    map[sum]sum `json:"last"`
}

const memoryVersion = 1

func (s sum) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, s[:]), nil }

func (s *sum) UnmarshalText(text []byte) error {
	raw, err := hex.AppendDecode(nil, text)
	copy(s[:], raw)
	return err
}

// load starts afresh with a file that is missing, or of another session.
func (m *memory) load() error {
	m.last = map[sum]lastMessage{}
	text, err := os.ReadFile(m.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var file memoryFile
	if err == nil {
		err = json.Unmarshal(text, &file)
	}
	if err != nil || file.Version != memoryVersion || file.Session != m.session {
		return err
	}
	m.filters = file.Filters
	for topic, last := range file.Last {
		m.last[topic] = lastMessage{last, nothingToStore}
	}
	return nil
}

// save leaves out the messages that are not yet stored, which must be taken if they come again.
func (m *memory) save() error {
	if m.path == "" {
		return nil
	}
	file := memoryFile{Version: memoryVersion, Session: m.session, Filters: m.filters, Last: map[sum]sum{}}
	for topic, last := range m.last {
		select {
		case <-last.stored:
			file.Last[topic] = last.sum
		default:
		}
	}
	out, err := output.CreateFile(m.path)
	if err != nil {
		return err
	}
	defer out.Abort()
	if err := json.NewEncoder(out).Encode(file); err != nil {
		return err
	}
	return out.Commit()
}

// repeats reports whether the last message on this one's topic was the same.
// Each new subscription brings the retained messages again, and in MQTT 3.1.1
// so does each reconnection.
func (m *memory) repeats(msg message) bool {
	return m.last[sha256.Sum256([]byte(msg.topic))].sum == msg.sum()
}

func (m *memory) note(msg message, stored <-chan struct{}) {
	topic := sha256.Sum256([]byte(msg.topic))
	if _, known := m.last[topic]; known || len(m.last) < maxTopics {
		m.last[topic] = lastMessage{msg.sum(), stored}
	}
}
