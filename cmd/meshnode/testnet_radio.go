package main

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/dockernet"
)

// testnetRadioFlags describe a testnet's links.
type testnetRadioFlags struct{ rate, loss, broadcastLoss string }

func (f *testnetRadioFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.rate, "rate", "", "limit each link, each way, to this `RATE`, such as 100kbit or 2mbit; needs root")
	cmd.Flags().StringVar(&f.loss, "loss", "", "lose this `PERCENT` of packets, each way; needs root")
	cmd.Flags().StringVar(&f.broadcastLoss, "broadcast-loss", "", "lose this `PERCENT` of beacons and other broadcasts (default: as --loss)")
}

var bitRate = regexp.MustCompile(`^(\d{1,6}(?:\.\d+)?) ?([km])bit(?:/s)?$`)

func (f *testnetRadioFlags) radio() (r dockernet.Radio, err error) {
	if f.rate != "" {
		if m := bitRate.FindStringSubmatch(strings.ToLower(f.rate)); m != nil {
			number, _ := strconv.ParseFloat(m[1], 64)
			r.BitsPerSecond = int64(number * map[string]float64{"k": 1e3, "m": 1e6}[m[2]])
		}
		if r.BitsPerSecond < 1e3 || r.BitsPerSecond > 10e9 {
			return r, fmt.Errorf("--rate %q is not a rate from 1kbit to 10000mbit", f.rate)
		}
	}
	if r.Loss, err = lossPercent("loss", f.loss, 0); err == nil {
		r.BroadcastLoss, err = lossPercent("broadcast-loss", f.broadcastLoss, r.Loss)
	}
	return r, err
}

func lossPercent(flag, text string, unset float64) (float64, error) {
	if text == "" {
		return unset, nil
	}
	number, err := strconv.ParseFloat(strings.TrimSuffix(text, "%"), 64)
	if err != nil || !(number >= 0 && number < 100) {
		return 0, fmt.Errorf("--%s %q is not a percentage from 0 to under 100", flag, text)
	}
	return number, nil
}
