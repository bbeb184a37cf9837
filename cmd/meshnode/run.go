package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/config"
	"meshnode/cmd/meshnode/internal/config/keyfile"
	"meshnode/cmd/meshnode/internal/gctune"
	"meshnode/internal/api"
	"meshnode/internal/ident"
	"meshnode/internal/input/batch"
	"meshnode/internal/input/live"
	"meshnode/internal/input/meter"
	"meshnode/internal/input/mqtt"
	"meshnode/internal/input/publish"
	"meshnode/internal/segment"
	"meshnode/mesh"
	"meshnode/node"
)

func init() { commands = append(commands, runCommand) }

type runFlags struct {
	node                 node.Config
	api                  apiFlags
	inputs               live.Config
	zone                 config.Zone
	repairAfter, waitFor givenDuration
	mqttPasswordFile     string
	meterKeyFile         string
	publish              struct{ url, passwordFile string }
	meshKey              string
	sealTo               []string
	logLevel, logFormat  string
}

func runCommand() *cobra.Command {
	f := runFlags{logLevel: "info", logFormat: "text"}
	cmd := &cobra.Command{
		Use:   "run --data DIR --mesh-key FILE",
		Short: "Run a hub",
		Long: `Runs a hub until SIGTERM or Ctrl-C. It takes readings from put, a meter's port or MQTT,
protects them on its neighbours, and serves a status page at its API's address.

Every flag can also be a key in the --config file, or a variable such as
MESHNODE_REPAIR_AFTER. The hub dials and listens only where it is told to.`,
		Example: `  meshnode run --data hub --mesh-key mesh.key --interface wlan0 --port /dev/ttyUSB0
  meshnode run --data hub2 --mesh-key mesh.key --listen /ip4/127.0.0.1/tcp/4802 --api 127.0.0.1:4882 \
      --peer /ip4/127.0.0.1/tcp/4801/p2p/$(meshnode id --data hub)
  meshnode run --config /etc/meshnode/meshnode.toml`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	dataFlag(cmd, &f.node.DataDir)
	flags.StringVar(&f.meshKey, "mesh-key", "", "the `FILE` with the mesh key, from keygen")
	flags.StringVar(&f.node.Name, "name", "", "the hub's `NAME` (default: the host name)")
	flags.IntVar(&f.node.Tolerate, "tolerate", node.DefaultTolerate, "survive the loss of any `R` hubs; the same on every hub")
	flags.IntVar(&f.node.CellSize, "cell-size", node.DefaultCellSize, "at most `N` hubs write under one plan, and a larger mesh forms cells; the same on every hub")
	flags.StringSliceVar(&f.node.Interfaces, "interface", nil, "discover neighbours on the interface of this `NAME`, or pattern; repeatable")
	flags.StringSliceVar(&f.node.Peers, "peer", nil, "a neighbour's `MULTIADDR`, as /ip4/.../tcp/.../p2p/ID; repeatable")
	flags.StringSliceVar(&f.node.Allow, "allow", nil, "link only with these hubs, by `NAME,...` or id")
	flags.StringSliceVar(&f.node.Listen, "listen", nil, "listen for hubs at this `MULTIADDR`; repeatable (default: port 4801, on loopback\nunless --interface or a --peer leads elsewhere)")
	f.api.add(cmd)
	f.addInputs(cmd)
	flags.StringSliceVar(&f.sealTo, "seal-to", nil, "encrypt readings to this age `RECIPIENT`, or those in a file; repeatable")
	durationFlag(cmd, &f.node.Settle, "settle", node.DefaultSettle, "make a new plan once the links have been quiet this long")
	f.repairAfter.Duration, f.waitFor.Duration = config.Duration(node.DefaultRepairAfter), config.Duration(node.DefaultWaitFor)
	flags.Var(&f.repairAfter, "repair-after", "heal readings that have had no margin for this long")
	flags.Var(&f.waitFor, "wait-for", "wait this long for an absent hub while the readings around it survive another loss;\n0 if only --repair-after is given")
	durationFlag(cmd, &f.node.ScrubEvery, "scrub-every", node.DefaultScrubEvery, "check the store this often; 0 is never")
	flags.Var((*config.Retention)(&f.node.Retain), "retain", "let readings expire after this `duration` of running time, such as 2y (default: never)")
	durationFlag(cmd, &f.node.RetainDelay, "retain-delay", node.DefaultRetainDelay,
		"wait this long before a shorter --retain than the last deletes stored readings")
	flags.Var((*config.Size)(&f.node.MaxDisk), "max-disk", "refuse new data beyond this much, such as 2GB (default: when the disk is nearly full)")
	flags.Var((*config.Size)(&f.node.Rate), "rate", "the stored bytes an hour to plan for (default: measured)")
	choiceFlag(cmd, &f.logLevel, "log-level", "debug, info, warn or error", "debug", "info", "warn", "error")
	choiceFlag(cmd, &f.logFormat, "log-format", "text or json", "text", "json")
	return configurable(cmd, "data", "mesh-key")
}

func (f *runFlags) addInputs(cmd *cobra.Command) {
	flags, broker := cmd.Flags(), &f.inputs.MQTT
	flags.StringArrayVar(&f.inputs.Ports, "port", nil, "read any kind of meter at this `SPEC`: a serial device, tcp://HOST:PORT or a file, with\nany settings after it, as in ?family=sml&baud=9600&framing=8N1; repeatable")
	flags.StringArrayVar(&f.inputs.P1, "p1", nil, "as --port, for a `PORT` that is known to be P1; repeatable")
	flags.IntVar(&f.inputs.Baud, "p1-baud", 0, "the `SPEED` of those (default: detected)")
	flags.StringVar(&f.inputs.Meter, "meter", "", "the `NAME` of the one port's meter (default: its own identifier)")
	flags.StringVar(&f.meterKeyFile, "meter-key-file", "", "the `FILE` with an encrypted meter's key in hexadecimal, and below it any authentication key")
	flags.StringVar(&broker.URL, "mqtt", "", "take readings from the broker at this `URL`: mqtt://HOST[:PORT], or mqtts:// for TLS")
	flags.StringArrayVar(&broker.Topics, "mqtt-topic", nil, "subscribe to this `FILTER`, such as tele/+/SENSOR; repeatable")
	flags.StringVar(&broker.Username, "mqtt-username", "", "the `USER` to log in as")
	flags.StringVar(&f.mqttPasswordFile, "mqtt-password-file", "", "the `FILE` with that user's password")
	flags.StringVar(&broker.CAFile, "mqtt-ca", "", "trust the authorities in this PEM `FILE` (default: the system's)")
	flags.StringVar(&broker.CertFile, "mqtt-cert", "", "the PEM `FILE` of a client certificate")
	flags.StringVar(&broker.KeyFile, "mqtt-key", "", "the PEM `FILE` of that certificate's key")
	flags.StringVar(&broker.ClientID, "mqtt-client-id", "", "the `ID` of the session (default: from the hub's id)")
	flags.StringVar(&f.publish.url, "publish", "", "publish this hub's readings for Home Assistant to the broker at this `URL`: mqtt://[USER@]HOST[:PORT]")
	flags.StringVar(&f.publish.passwordFile, "publish-password-file", "", "the `FILE` with that user's password")
	flags.StringVar(&f.inputs.Publish.Discovery, "publish-discovery", publish.DefaultDiscovery, "Home Assistant's discovery `PREFIX`")
	flags.StringVar(&f.inputs.PassOn, "pass-on", "", "serve the first port's raw bytes at this `HOST:PORT`, to anyone who can reach it")
	flags.Var(&f.zone, "tz", "the zone of meters' times that have none, such as Europe/Amsterdam (default UTC)")
	durationFlag(cmd, &f.inputs.Flush, "flush", batch.DefaultFlush, "store what ports and MQTT have given this often; all that a power cut can cost")
}

func (f *runFlags) logger(cmd *cobra.Command) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return nil, fmt.Errorf("--log-level %q is not debug, info, warn or error", f.logLevel)
	}
	options := &slog.HandlerOptions{Level: level}
	switch f.logFormat {
	case "text":
		return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), options)), nil
	}
	return nil, fmt.Errorf("--log-format %q is not text or json", f.logFormat)
}

// check finds what is wrong usage, and fills in the defaults.
func (f *runFlags) check(cmd *cobra.Command) (err error) {
	if f.node.Logger, err = f.logger(cmd); err != nil {
		return err
	}
	if f.node.Name == "" {
		host, _ := os.Hostname()
		f.node.Name, _, _ = strings.Cut(host, ".")
	}
	switch {
	case !ident.ValidName(f.node.Name):
		return fmt.Errorf("--name %q is not 1 to %d bytes without commas, control characters or outer spaces", f.node.Name, ident.MaxName)
	case f.node.Tolerate < 1 || f.node.Tolerate > node.MaxTolerate:
		return fmt.Errorf("--tolerate %d is not from 1 to %d", f.node.Tolerate, node.MaxTolerate)
	case f.node.CellSize < node.MinCellSize || f.node.CellSize > node.MaxCellSize:
		return fmt.Errorf("--cell-size %d is not from %d to %d", f.node.CellSize, node.MinCellSize, node.MaxCellSize)
	case f.repairAfter.Duration == 0:
		return errors.New("--repair-after 0 could mean at once or never: give 1s, or 100y")
	}
	f.node.RepairAfter, f.node.WaitFor = time.Duration(f.repairAfter.Duration), time.Duration(f.waitFor.Duration)
	if f.repairAfter.given && !f.waitFor.given {
		f.node.WaitFor = 0
	}
	// A zero in the hub's configuration would stand for the default.
	f.node.Settle, f.node.ScrubEvery = cmp.Or(f.node.Settle, time.Millisecond), cmp.Or(f.node.ScrubEvery, -1)
	f.node.RetainDelay = cmp.Or(f.node.RetainDelay, time.Millisecond)
	if err := config.CheckAddrs(f.node.Listen, f.node.Peers); err != nil {
		return err
	}
	if f.node.SealTo, err = keyfile.Recipients(f.sealTo); err == nil {
		err = segment.CheckRecipients(f.node.SealTo)
	}
	if err != nil {
		return fmt.Errorf("--seal-to: %w", err)
	}
	setPassword(&f.inputs.MQTT, "--mqtt-password-file", f.mqttPasswordFile, config.MQTTPasswordVariable)
	f.inputs.Publish.Broker = f.inputs.MQTT.Beside(f.publish.url)
	setPassword(&f.inputs.Publish.Broker, "--publish-password-file", f.publish.passwordFile,
		config.PublishPasswordVariable)
	if f.inputs.Key, err = meter.ReadKeyFile(f.meterKeyFile); err != nil {
		return fmt.Errorf("--meter-key-file: %w", err)
	}
	f.inputs.Hub, f.inputs.Zone, f.node.Live = f.node.Name, f.zone.Location, f.inputs.Any()
	return f.inputs.Check()
}

// setPassword leaves a broker the password that it has, if no other is given.
func setPassword(broker *mqtt.Config, flag, path, variable string) {
	if path != "" {
		broker.ReadPassword = func() (string, error) {
			password, err := keyfile.ReadSecret(path)
			if err != nil {
				return "", fmt.Errorf("%s: %w", flag, err)
			}
			return password, nil
		}
	} else if password := os.Getenv(variable); password != "" {
		broker.Password, broker.ReadPassword = password, nil
	}
}

func (f *runFlags) run(cmd *cobra.Command) (err error) {
	if err := f.check(cmd); err != nil {
		return usageError{err}
	}
	go gctune.Govern(cmd.Context())
	if f.node.MeshKey, err = mesh.ReadKey(f.meshKey); err != nil {
		return err
	}
	server := &apiServer{flags: f.api, log: f.node.Logger}
	// A meter does not repeat what nobody heard, so a hub that has one starts without its API.
	if err := server.listen(); errors.Is(err, api.ErrNeedsToken) {
		return usageError{err}
	} else if err != nil && !f.inputs.Any() {
		return err
	}
	defer server.close()

	closed := false
	if len(f.node.Listen) == 0 {
		f.node.Listen, closed = config.DefaultListen(f.node.Interfaces, f.node.Peers)
	}
	f.node.Version = release()
	hub, err := node.Start(f.node)
	if err != nil {
		return err
	}
	log, status := f.node.Logger, hub.Status()
	log.Info("hub running", "name", status.Name, "id", status.ID, "version", release(), "api", "http://"+server.addr())
	for _, addr := range status.Addrs {
		log.Info("listening", "addr", addr)
	}
	if closed {
		log.Info("only hubs on this machine can connect; for others give --interface, or --listen " + config.OpenListen)
	}
	for _, path := range []string{f.meshKey, f.api.tokenFile, f.mqttPasswordFile, f.publish.passwordFile, f.meterKeyFile} {
		if keyfile.Exposed(path) {
			log.Warn("every user of this machine can read a secret; chmod 600 it", "file", path)
		}
	}
	shortID := status.ID[len(status.ID)-publish.HubIDBytes:]
	f.inputs.MQTT.ClientID = cmp.Or(f.inputs.MQTT.ClientID, "meshnode"+shortID)
	f.inputs.MQTT.MemoryFile = filepath.Join(f.node.DataDir, "mqtt.json")
	f.inputs.Publish.Hub, f.inputs.Publish.Version = shortID, release()
	if err = errors.Join(serve(cmd.Context(), hub, f.node.DataDir, server, f.inputs, log), hub.Close()); err == nil {
		log.Info("hub stopped")
	}
	return err
}
