// Package node is a meshnode hub and a collector. Hubs store meters' readings and
// hold erasure-coded parity over their neighbours', so that a collector gets every
// protected reading back, digit for digit, after any [Config.Tolerate] hubs are lost.
//
// # Storing
//
// [Start] runs a hub, which finds its neighbours and agrees on a code with them.
// A reading is stored when [Hub.Put] returns, and protected when [Hub.WaitProtected] does.
//
//	key, err := mesh.ReadKey("mesh.key")
//	hub, err := node.Start(node.Config{DataDir: "hub", MeshKey: key, Name: "number-12",
//		Listen: []string{"/ip4/0.0.0.0/tcp/4801"}, Interfaces: []string{"wlan0"}})
//	defer hub.Close()
//	receipt, err := hub.Put(ctx, []node.Reading{{Meter: "E0031003", Time: time.Now(),
//		Values: []node.Value{{Name: "kwh", Kind: node.Number, Text: "1204.500"}}}})
//	err = hub.WaitProtected(ctx, receipt)
//
// # Collecting
//
// [Hub.Collect] gathers all hubs' readings through a hub, and [Visit] does so from
// outside. They come in no order, a [Segment] at a time, and a reading that was put
// twice comes twice. A [State] leaves out what an earlier collection has delivered.
//
//	result, err := node.Visit(ctx, key, []string{"10.48.0.1:4801"}, node.CollectOptions{},
//		func(from node.Origin, s node.Segment) error {
//			readings, err := s.Readings(nil)
//			...
//		})
//	if !result.Complete { ... } // result.Hubs says what is missing
//
// # Looking after a mesh
//
// Hubs heal losses and check their disks unasked. [Hub.Status] and [Hub.Meters] say
// how things stand, [Hub.Repair] and [Hub.Scrub] do that work now, and [Hub.Retire]
// takes a hub out for good.
//
// The fields of a reading are in [meshnode/node/reading], and those of the reports in
// [meshnode/node/report]. [meshnode/testnet] runs a whole mesh in one process.
package node
