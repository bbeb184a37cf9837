package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sys/unix"

	"meshnode/node/reading"
)

const (
	replicas = 3
	subject  = "readings"
	// packetHeaders are IPv4's and TCP's, with timestamps.
	packetHeaders = 52
)

func runNATSServer(ctx context.Context, dir, number string) error {
	i, err := strconv.Atoi(number)
	if err != nil {
		return err
	}
	var routes []string
	for j := range replicas {
		routes = append(routes, fmt.Sprint("nats://127.0.0.1:", 6220+j))
	}
	s, err := server.NewServer(&server.Options{
		ServerName: "s" + number, Host: "127.0.0.1", Port: 4220 + i, NoSigs: true, NoLog: true,
		JetStream: true, StoreDir: filepath.Join(dir, number), SyncAlways: true,
		Cluster: server.ClusterOpts{Name: "street", Host: "127.0.0.1", Port: 6220 + i},
		Routes:  server.RoutesFromStr(strings.Join(routes, ",")),
	})
	if err != nil {
		return err
	}
	s.Start()
	<-ctx.Done()
	s.Shutdown()
	return nil
}

// A natsSystem is three servers with one stream, and a client of its leader.
type natsSystem struct {
	dir     string
	servers []*exec.Cmd
	socket  *net.TCPConn
	conn    *nats.Conn
	js      jetstream.JetStream
	stream  jetstream.Stream
}

func (n *natsSystem) Dial(network, address string) (net.Conn, error) {
	conn, err := net.Dial(network, address)
	n.socket, _ = conn.(*net.TCPConn)
	return conn, err
}

func (n *natsSystem) connect(server string) (err error) {
	if n.conn != nil {
		n.conn.Close()
	}
	if n.conn, err = nats.Connect("127.0.0.1:422"+server, nats.SetCustomDialer(n), nats.NoReconnect()); err == nil {
		n.js, err = jetstream.New(n.conn)
	}
	return err
}

func startNATS(ctx context.Context, s settings, _ bool) (system, error) {
	n := &natsSystem{dir: filepath.Join(s.Dir, "store")}
	for i := range replicas {
		cmd := child(ctx, "nats", n.dir, strconv.Itoa(i))
		if err := cmd.Start(); err != nil {
			return nil, err
		}
		n.servers = append(n.servers, cmd)
	}
	return n, until(ctx, func() error {
		attempt, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		if err := n.connect("0"); err != nil {
			return err
		}
		stream, err := n.js.CreateStream(attempt, jetstream.StreamConfig{
			Name: subject, Subjects: []string{subject}, Replicas: replicas, Storage: jetstream.FileStorage, Compression: jetstream.S2Compression,
		})
		if err != nil {
			return err
		}
		// At the leader, which is JetStream's best case.
		if err := n.connect(strings.TrimPrefix(stream.CachedInfo().Cluster.Leader, "s")); err != nil {
			return err
		}
		n.stream, err = n.js.Stream(attempt, subject)
		return err
	})
}

// message is a reading as put takes it.
func message(r reading.Reading) []byte {
	b := bytes.NewBuffer(fmt.Appendf(nil, `{"meter":%q,"time":%q,"values":{`, r.Meter, r.Time.UTC().Format(time.RFC3339)))
	for i, v := range r.Values {
		if i > 0 {
			b.WriteByte(',')
		}
		if v.Kind == reading.Number {
			fmt.Fprintf(b, "%q:%s", v.Name, v.Text)
		} else {
			fmt.Fprintf(b, "%q:%q", v.Name, v.Text)
		}
	}
	return append(b.Bytes(), "}}"...)
}

// prepare encodes the messages beforehand, so that only JetStream's own work is timed.
func (n *natsSystem) prepare(load [hubs][]reading.Reading) (func(context.Context) error, error) {
	var messages [][]byte
	for _, readings := range load {
		for _, r := range readings {
			messages = append(messages, message(r))
		}
	}
	return func(ctx context.Context) error {
		acks := make([]jetstream.PubAckFuture, len(messages))
		for i, m := range messages {
			var err error
			if acks[i], err = n.js.PublishAsync(subject, m, jetstream.WithStallWait(time.Minute)); err != nil {
				return err
			}
		}
		for _, ack := range acks {
			select {
			case <-ack.Ok():
			case err := <-ack.Err():
				return err
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return nil
	}, nil
}

func (n *natsSystem) telegram(_ int, text []byte) error {
	r, err := electricity(text)
	if err == nil {
		_, err = n.js.PublishAsync(subject, message(r))
	}
	return err
}

func (n *natsSystem) contents(ctx context.Context) (readings, bytes float64, err error) {
	// JetStream compresses a block some time after filling it.
	if err := pause(ctx, 3*time.Second); err != nil {
		return 0, 0, err
	}
	info, err := n.stream.Info(ctx)
	if err != nil {
		return 0, 0, err
	}
	streams, _ := filepath.Glob(filepath.Join(n.dir, "*", "jetstream", "*", "streams"))
	for _, dir := range streams {
		length, _ := onDisk(dir, ".blk")
		bytes += length
	}
	return float64(info.State.Msgs), bytes, nil
}

// lose does nothing: without two of its three servers JetStream serves no reads.
func (n *natsSystem) lose(context.Context) error { return nil }

func (n *natsSystem) collect(ctx context.Context) (count int, err error) {
	consumer, err := n.stream.OrderedConsumer(ctx, jetstream.OrderedConsumerConfig{})
	if err != nil {
		return 0, err
	}
	messages, err := consumer.Messages(jetstream.PullMaxMessages(10000))
	if err != nil {
		return 0, err
	}
	defer messages.Stop()
	for total := int(n.stream.CachedInfo().State.Msgs); count < total && err == nil; count++ {
		_, err = messages.Next()
	}
	return count, err
}

func (n *natsSystem) pids() (pids []int) {
	for _, cmd := range n.servers {
		pids = append(pids, cmd.Process.Pid)
	}
	return pids
}

func (n *natsSystem) links() int { return replicas * (replicas - 1) / 2 }

func (n *natsSystem) clientBytes() (bytes float64) {
	if raw, err := n.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				bytes = float64(info.Bytes_sent+info.Bytes_received) + packetHeaders*float64(info.Segs_in+info.Segs_out)
			}
		})
	}
	return bytes
}

func (n *natsSystem) close() {
	n.conn.Close()
	for _, cmd := range n.servers {
		_ = cmd.Process.Signal(unix.SIGTERM)
		_ = cmd.Wait()
	}
}
