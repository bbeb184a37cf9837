// Package testnet starts a whole mesh of real hubs on a given graph, in one
// process and on loopback, and breaks it.
//
// Call [StartLocal], wait with [Local.Settle], and give readings to any [Local.Hub].
// [Local.Stop], [Local.Destroy] and [Local.SetLink] are the faults.
package testnet
