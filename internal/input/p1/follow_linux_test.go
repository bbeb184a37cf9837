package p1

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

// A watcher keeps what Follow gives and logs.
type watcher struct {
	*testing.T
	Counters
	mu       sync.Mutex
	readings []string
	log      []string
}

func (w *watcher) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.log = append(w.log, string(line))
	return len(line), nil
}

func (w *watcher) count(in *[]string, text string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Count(strings.Join(*in, "\n"), text)
}

func (w *watcher) has(n int) bool { return w.count(&w.readings, fmt.Sprintf("_kwh=%d.500", n)) > 0 }

func (w *watcher) await(n int) {
	w.Helper()
	testenv.Eventually(w, fmt.Sprint("telegram ", n, " is read"), func() bool { return w.has(n) })
}

func (w *watcher) must(err error) {
	if w.Helper(); err != nil {
		w.Fatal(err)
	}
}

func (w *watcher) send(to io.Writer, text string) {
	w.Helper()
	_, err := io.WriteString(to, text)
	w.must(err)
}

func watch(t *testing.T) *watcher {
	t.Parallel()
	return &watcher{T: t}
}

func (w *watcher) follow(s Source) {
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() {
		done <- Follow(ctx, s, func(readings []reading.Reading) {
			w.mu.Lock()
			defer w.mu.Unlock()
			for _, r := range readings {
				w.readings = append(w.readings, show(r))
			}
		}, &w.Counters, slog.New(slog.NewTextHandler(w, nil)))
	}()
	w.Cleanup(func() { stop(); w.must(<-done) })
}

// plug makes a pseudo-terminal appear at path, as a USB cable does.
func (w *watcher) plug(path string) *os.File {
	meter, device, err := pty.Open()
	w.must(err)
	w.Cleanup(func() { meter.Close(); device.Close() })
	w.must(os.Symlink(device.Name(), path))
	return meter
}

func (w *watcher) awaitSpeed(meter *os.File, speed uint32) {
	w.Helper()
	testenv.Eventually(w, "the port is set up", func() bool {
		settings, err := unix.IoctlGetTermios(int(meter.Fd()), unix.TCGETS)
		return err == nil && settings.Cflag&unix.CBAUD == speed && settings.Lflag&unix.ICANON == 0
	})
}

func TestSerialPortComesAndGoes(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	w.follow(Source{Address: path})
	testenv.Eventually(t, "it misses the device", func() bool { return w.count(&w.log, "no such file") > 0 })
	meter := w.plug(path)
	w.awaitSpeed(meter, unix.B115200)
	w.send(meter, numbered(0)[50:]+numbered(1)+strings.Repeat(strings.Replace(numbered(2), ".5", ".6", 1), 50)+numbered(3))
	w.await(3)
	if bad, logged := w.Bad.Load(), w.count(&w.log, "bad telegram"); bad != 50 || logged != 1 || !w.Up.Load() {
		t.Errorf("counted %d bad telegrams and logged %d; up is %t", bad, logged, w.Up.Load())
	}

	w.must(os.Remove(path))
	meter.Close()
	testenv.Eventually(t, "it is down", func() bool { return !w.Up.Load() })
	meter = w.plug(path)
	w.awaitSpeed(meter, unix.B115200)
	w.send(meter, numbered(4))
	w.await(4)
	if gas := w.count(&w.readings, "gas_m3=12.340"); gas != 1 || w.Readings.Load() != 4 {
		t.Errorf("%d readings, %d of gas", w.Readings.Load(), gas)
	}
}

func TestSpeedAndParityAreDetected(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	meter := w.plug(path)
	w.follow(Source{Address: path})
	w.awaitSpeed(meter, unix.B115200)
	// A slow meter's bits, sampled twelve times too fast, are mostly zeros.
	w.send(meter, strings.Repeat("\x00\x80\x00\xf8", 100))
	w.awaitSpeed(meter, unix.B9600)
	w.send(meter, withParity(unchecked("1-0:1.8.1(00005.500*kWh)")))
	w.await(5)
}

func TestPaddingIsNotTakenForAWrongSpeed(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	meter := w.plug(path)
	w.follow(Source{Address: path})
	w.awaitSpeed(meter, unix.B115200)
	w.send(meter, telegram("1-0:1.8.0(00005.500*kWh)", "0-0:96.13.0("+strings.Repeat("\xff", 6000)+")"))
	if w.await(5); w.count(&w.log, "input down") > 0 {
		t.Error("the port was given up")
	}
}

func TestGivenSpeedIsKept(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	meter := w.plug(path)
	w.follow(Source{Address: path, Baud: 9600})
	w.awaitSpeed(meter, unix.B9600)
	w.send(meter, strings.Repeat("\x00", 400)+numbered(1))
	w.await(1)
}

func TestBridgeIsRedialledAfterSilenceOrHangingUp(t *testing.T) {
	w := watch(t)
	bridge, err := net.Listen("tcp", "127.0.0.1:0")
	w.must(err)
	defer bridge.Close()
	w.follow(Source{Address: "tcp://" + bridge.Addr().String(), Silence: time.Second})
	for n := range 3 {
		conn, err := bridge.Accept()
		w.must(err)
		defer conn.Close()
		w.send(conn, numbered(n))
		if w.await(n); n == 1 {
			conn.Close()
		}
	}
	if w.count(&w.log, errSilent.Error()) != 1 {
		t.Error("the silence was not logged")
	}
}

func TestFileGrowsAndIsReplaced(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "capture")
	file, err := os.Create(path)
	w.must(err)
	defer file.Close()
	w.send(file, numbered(1)+numbered(2)[:60])
	w.follow(Source{Address: path})
	w.await(1)
	w.send(file, numbered(2)[60:])
	w.await(2)
	w.must(os.Rename(path, path+".1"))
	w.must(os.WriteFile(path, []byte(numbered(3)), 0o600))
	if w.await(3); w.Readings.Load() != 4 || w.Bad.Load() != 0 {
		t.Errorf("%d readings and %d bad telegrams", w.Readings.Load(), w.Bad.Load())
	}
}

func TestPipeOutlivesItsWriters(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "pipe")
	w.must(unix.Mkfifo(path, 0o600))
	w.follow(Source{Address: path})
	for n := range 2 {
		w.must(os.WriteFile(path, []byte(numbered(n)), 0o600))
		w.await(n)
	}
}

func TestBadSources(t *testing.T) {
	bad := []Source{{}, {Address: "tcp://host"}, {Address: "tcp://:23"}, {Address: "http://host:80"},
		{Address: "a", Baud: 11520}, {Address: "a", Options: Options{Meter: "\xff"}}}
	if i := slices.IndexFunc(bad, func(s Source) bool { return s.Check() == nil }); i >= 0 {
		t.Errorf("%+v passes", bad[i])
	}
}
