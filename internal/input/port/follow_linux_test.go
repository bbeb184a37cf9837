package port

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/frame"
	"meshnode/internal/input/meter"
	"meshnode/internal/input/meter/metertest"
	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

var numbered = metertest.Telegram

func show(r reading.Reading) (text string) {
	for _, v := range r.Values {
		text += fmt.Sprint(r.Meter, " ", v.Name, "=", v.Text, " ")
	}
	return text
}

// unchecked is a telegram of DSMR 2, with no CRC.
func unchecked(line string) string { return "/TST5\r\n\r\n" + line + "\r\n!\r\n" }

// A watcher keeps what Follow gives and logs.
type watcher struct {
	*testing.T
	batch.Counters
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

func (w *watcher) has(n int) bool { return w.count(&w.readings, metertest.Register(n)) > 0 }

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
	far, device, err := pty.Open()
	w.must(err)
	w.Cleanup(func() { far.Close(); device.Close() })
	w.must(os.Symlink(device.Name(), path))
	return far
}

func (w *watcher) awaitSpeed(far *os.File, speed uint32) {
	w.Helper()
	testenv.Eventually(w, "the port is set up", func() bool {
		settings, err := unix.IoctlGetTermios(int(far.Fd()), unix.TCGETS)
		return err == nil && settings.Cflag&unix.CBAUD == speed && settings.Lflag&unix.ICANON == 0
	})
}

func TestSerialPortComesAndGoes(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	w.follow(Source{Address: path})
	testenv.Eventually(t, "it misses the device", func() bool { return w.count(&w.log, "no such file") > 0 })
	far := w.plug(path)
	w.awaitSpeed(far, unix.B115200)
	w.send(far, numbered(0)[50:]+numbered(1)+strings.Repeat(strings.Replace(numbered(2), ".5", ".6", 1), 50)+numbered(3))
	w.await(3)
	if bad, logged := w.Bad.Load(), w.count(&w.log, "bad telegram"); bad != 50 || logged != 1 || !w.Up.Load() {
		t.Errorf("counted %d bad telegrams and logged %d; up is %t", bad, logged, w.Up.Load())
	}

	w.must(os.Remove(path))
	far.Close()
	testenv.Eventually(t, "it is down", func() bool { return !w.Up.Load() })
	far = w.plug(path)
	w.awaitSpeed(far, unix.B115200)
	w.send(far, numbered(4))
	w.await(4)
	if gas := w.count(&w.readings, "gas_m3=12.340"); gas != 1 || w.Readings.Load() != 4 {
		t.Errorf("%d readings, %d of gas", w.Readings.Load(), gas)
	}
}

func TestSpeedAndParityAreDetected(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	far := w.plug(path)
	w.follow(Source{Address: path})
	w.awaitSpeed(far, unix.B115200)
	// A slow meter's bits, sampled twelve times too fast, are mostly zeros.
	for _, speed := range []uint32{unix.B9600, unix.B2400} {
		w.send(far, strings.Repeat("\x00\x80\x00\xf8", 24))
		w.awaitSpeed(far, speed)
	}
	w.send(far, metertest.WithParity(unchecked("1-0:1.8.1(01005.500*kWh)")))
	w.await(5)
}

func TestPaddingIsNotTakenForAWrongSpeed(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	far := w.plug(path)
	w.follow(Source{Address: path})
	w.awaitSpeed(far, unix.B115200)
	text := strings.TrimSpace(unchecked("1-0:1.8.0(01005.500*kWh)\r\n0-0:96.13.0(" + strings.Repeat("\xff", 6000) + ")"))
	w.send(far, fmt.Sprintf("%s%04X\r\n", text, frame.ARC.Sum([]byte(text))))
	if w.await(5); w.count(&w.log, "baud=115200") != 1 {
		t.Errorf("the speed was given up: %s", w.log)
	}
}

func TestGivenSpeedIsKept(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	far := w.plug(path)
	w.follow(Source{Address: path, Baud: 9600})
	w.awaitSpeed(far, unix.B9600)
	w.send(far, strings.Repeat("\x00", 400)+numbered(1))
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

func TestASlowMeterIsGivenLonger(t *testing.T) {
	f := &follower{Source: Source{Silence: time.Minute}, lastFrame: time.Now().Add(-15 * time.Minute)}
	if slow, fast := f.allowedSilence(), f.allowedSilence(); slow < 30*time.Minute || fast != time.Minute {
		t.Errorf("%v after a quarter of an hour, and %v after no time", slow, fast)
	}
}

func TestTelegramsThatAreAllBadAreCountedAtOnce(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "capture")
	w.must(os.WriteFile(path, []byte(strings.Replace(numbered(1), ".5", ".6", 1)), 0o600))
	w.follow(Source{Address: path, Options: meter.Options{Family: meter.P1}})
	testenv.Eventually(t, "it is counted", func() bool { return w.Bad.Load() == 1 })
}

func TestBadSources(t *testing.T) {
	for _, spec := range []string{"", "tcp://host", "tcp://:23", "http://host:80", "a?baud=11520", "a?baud=x", "a?meter=%ff",
		"a?family=linky", "a?framing=9N1", "a?every=5", "a?family=sml&every=5s", "a?speed=300", "a?%"} {
		if s, err := (Source{}).Parse(spec); err == nil && s.Check() == nil {
			t.Errorf("%q passes", spec)
		}
	}
}

func TestWhatIsSetIsNotDetected(t *testing.T) {
	for spec, want := range map[string]string{
		"a":                       "[115200 8N1 9600 8N1 2400 8E1 2400 8N1 1200 8N1]",
		"a?family=TIC":            "[9600 8N1 1200 8N1]",
		"a?baud=2400":             "[2400 8E1 2400 8N1]",
		"a?baud=9600":             "[9600 8N1 9600 8E1]",
		"a?baud=4800&framing=7e1": "[4800 7E1]",
		"a?family=iec&every=24h":  "[300 7E2]",
	} {
		s, err := Source{}.Parse(spec)
		if got := fmt.Sprint(s.modes()); err != nil || s.Check() != nil || got != want {
			t.Errorf("%s: got %s and %v", spec, got, err)
		}
	}
}

func (w *watcher) key(text string) meter.Key {
	path := filepath.Join(w.TempDir(), "key")
	w.must(os.WriteFile(path, []byte(text), 0o600))
	key, err := meter.ReadKeyFile(path)
	w.must(err)
	return key
}

func TestEveryFamilyThroughATerminal(t *testing.T) {
	for kind, m := range metertest.Meters {
		t.Run(kind, func(t *testing.T) {
			w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
			far := w.plug(path)
			w.follow(Source{Address: path, Options: meter.Options{Key: w.key(metertest.Key + "\n" + metertest.Authentication)}})
			w.awaitSpeed(far, unix.B115200)
			w.send(far, m.Frame(0)[20:]+m.Frame(1)+"noise\r\n"+m.Frame(2))
			if w.await(2); !w.has(1) || w.count(&w.readings, m.Name+" energy_import") != 2 {
				t.Errorf("got %q", w.readings)
			}
		})
	}
}

func TestAWrongKeyIsNamed(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	far, wrong := w.plug(path), strings.Repeat("ab", 16)
	w.follow(Source{Address: path, Options: meter.Options{Key: w.key(wrong)}})
	w.awaitSpeed(far, unix.B115200)
	w.send(far, metertest.Meters["encrypted p1"].Frame(1))
	testenv.Eventually(t, "it is logged", func() bool { return w.count(&w.log, "--meter-key-file is wrong") > 0 })
	if w.count(&w.log, wrong) > 0 || w.Up.Load() || !strings.Contains(w.Fault(), "is wrong") {
		t.Errorf("the fault is %q, and the log %q", w.Fault(), w.log)
	}
}

// Not parallel, since it takes every low descriptor.
func TestSerialPortWithManyFilesOpen(t *testing.T) {
	w, path := &watcher{T: t}, filepath.Join(t.TempDir(), "ttyUSB0")
	far := w.plug(path)
	for fd := 0; fd < 1100; {
		var err error
		if fd, err = unix.FcntlInt(far.Fd(), unix.F_DUPFD_CLOEXEC, 0); err != nil {
			testenv.Lacks(t, "room for 1,100 open files")
		}
		defer unix.Close(fd)
	}
	w.follow(Source{Address: path})
	w.awaitSpeed(far, unix.B115200)
	w.send(far, numbered(1))
	w.await(1)
}

// hear reads until the hub has sent text.
func (w *watcher) hear(from io.Reader, text string) {
	w.Helper()
	for heard := ""; !strings.HasSuffix(heard, text); {
		var c [1]byte
		_, err := from.Read(c[:])
		w.must(err)
		heard += string(c[:])
	}
}

func TestAQuietMeterIsAskedAndFollowedToItsSpeed(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	far := w.plug(path)
	w.follow(Source{Address: path, Silence: 15 * time.Second, Every: time.Millisecond})
	for n := range 2 {
		identification, block, _ := strings.Cut(metertest.Readout(n), "\x02")
		w.hear(far, request)
		w.awaitSpeed(far, unix.B300)
		w.send(far, request+identification)
		w.hear(far, "\x06050\r\n")
		w.awaitSpeed(far, unix.B9600)
		w.send(far, "\x06050\r\n\x02"+block)
		w.await(n)
	}
	if w.Bad.Load() != 0 {
		t.Errorf("the echo was counted: %s", w.log)
	}
}

func TestASleepingMeterIsWoken(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	far := w.plug(path)
	w.follow(Source{Address: path, Silence: 20 * time.Second, Options: meter.Options{Family: meter.IEC}})
	_, block, _ := strings.Cut(metertest.Readout(1), "\x02")
	w.hear(far, strings.Repeat("\x00", wakeUpBytes)+request)
	w.send(far, "/LUGCUH50\r\n")
	w.awaitSpeed(far, unix.B2400)
	w.send(far, "\x02"+block)
	w.await(1)
}

func TestAMeterIsAskedThroughABridge(t *testing.T) {
	w := watch(t)
	bridge, err := net.Listen("tcp", "127.0.0.1:0")
	w.must(err)
	defer bridge.Close()
	w.follow(Source{Address: "tcp://" + bridge.Addr().String(), Options: meter.Options{Family: meter.IEC}})
	conn, err := bridge.Accept()
	w.must(err)
	defer conn.Close()
	identification, block, _ := strings.Cut(metertest.Readout(1), "\x02")
	w.hear(conn, request)
	w.send(conn, identification)
	w.hear(conn, "\x06000\r\n")
	w.send(conn, "\x02"+block)
	w.await(1)
}

func TestBytesArePassedOnPastAClientThatDoesNotRead(t *testing.T) {
	w, path := watch(t), filepath.Join(t.TempDir(), "ttyUSB0")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	w.must(err)
	mirror := NewMirror("", slog.New(slog.DiscardHandler))
	go mirror.accept(t.Context(), listener)
	clients := func(n int) func() bool {
		return func() bool {
			mirror.mu.Lock()
			defer mirror.mu.Unlock()
			return len(mirror.clients) == n
		}
	}
	dial := func() net.Conn {
		conn, err := net.Dial("tcp", listener.Addr().String())
		w.must(err)
		t.Cleanup(func() { conn.Close() })
		testenv.Eventually(t, "it is a client", clients(1))
		return conn
	}
	dial()
	for !clients(0)() {
		mirror.Copy(make([]byte, 4<<10))
	}

	reader, far := dial(), w.plug(path)
	w.follow(Source{Address: path, Baud: 9600, Copy: mirror.Copy})
	w.awaitSpeed(far, unix.B9600)
	for n := range 2 {
		w.send(far, metertest.WithParity(numbered(n)))
		w.await(n)
	}
	w.hear(reader, numbered(1))
}

func TestAFactoryClockIsReplacedOnlyOnALivePort(t *testing.T) {
	const notice = "dated by the hub"
	telegram := unchecked("0-0:1.0.0(000101000000W)\r\n1-0:1.8.1(001001.5*kWh)")
	live, file := watch(t), &watcher{T: t}
	port, capture := filepath.Join(t.TempDir(), "tty"), filepath.Join(t.TempDir(), "capture")
	far := live.plug(port)
	live.follow(Source{Address: port})
	live.awaitSpeed(far, unix.B115200)
	testenv.Eventually(t, "the telegram is read", func() bool {
		live.send(far, telegram)
		return live.has(1)
	})
	file.must(os.WriteFile(capture, []byte(telegram), 0o600))
	file.follow(Source{Address: capture})
	file.await(1)
	if !strings.Contains(live.Doubted(), notice) || live.count(&live.log, notice) != 1 || file.Doubted() != "" {
		t.Errorf("the port says %q, and the file %q", live.Doubted(), file.Doubted())
	}
}
