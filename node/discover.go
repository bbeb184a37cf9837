package node

import (
	"context"

	"meshnode/mesh"
)

// Discover returns peers for Visit: the hubs whose beacons under key are heard
// on a network interface, such as "wlan0". It usually takes two seconds, fails
// if it has heard none in 35, and needs Linux.
func Discover(ctx context.Context, key mesh.Key, interfaceName string) ([]string, error) {
	return mesh.Discover(ctx, key, interfaceName)
}
