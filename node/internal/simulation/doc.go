// Package simulation tests real hubs on a virtual clock, network and disks,
// under seeded faults. It has only tests; docs/guarantees.md describes them.
package simulation
