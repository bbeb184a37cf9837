package dedup

// A tree is a B+ tree of keys that only grows.
type tree struct {
	pager
	root   uint32
	height int // levels of branches above the leaves
	// fingers point at the leaf that each meter used last, to save the descent.
	fingers [4096]*page
	path    []uint32 // the branches of the latest descent
}

func newTree(dir string, cachePages int) *tree {
	return &tree{pager: pager{dir: dir, limit: cachePages, resident: map[uint32]*page{}}}
}

// add reports whether k is new.
func (t *tree) add(k key) (bool, error) {
	finger := &t.fingers[k.series()%uint32(len(t.fingers))]
	leaf := *finger
	if leaf == nil || k.less(leaf.from) || !k.less(leaf.to) || leaf.full() {
		var err error
		if leaf, err = t.descend(k); err != nil {
			return false, err
		}
		*finger = leaf
	}
	leaf.used = true
	i, found := leaf.find(k)
	switch {
	case found:
		return false, nil
	case leaf.full():
		return true, t.splitLeaf(leaf, i, k)
	}
	leaf.insert(i, k, 0)
	return true, nil
}

func (t *tree) descend(k key) (*page, error) {
	if t.pages == 0 {
		if _, err := t.create(leafEntry, nil); err != nil {
			return nil, err
		}
	}
	number, from, to := t.root, key{}, lastKey
	t.path = t.path[:0]
	for range t.height {
		branch, err := t.load(number, branchEntry)
		if err != nil {
			return nil, err
		}
		t.path = append(t.path, number)
		i, _ := branch.find(k)
		number, from = branch.child(i-1), branch.key(i-1)
		if i < branch.count() {
			to = branch.key(i)
		}
	}
	leaf, err := t.load(number, leafEntry)
	if err != nil {
		return nil, err
	}
	leaf.from, leaf.to = from, to
	return leaf, nil
}

// splitLeaf makes room for k at i in the leaf of the latest descent. A run of
// rising or falling keys is cut where it grows, which leaves full pages behind.
func (t *tree) splitLeaf(left *page, i int, k key) error {
	half := left.count() / 2
	cut := half
	if step := i - left.latest(); -2 <= step && step <= 3 {
		cut = i
	}
	right, err := t.split(left, cut)
	if err != nil {
		return err
	}
	// The keys between the two pages go to the one with k's meter, or else the emptier.
	toRight := cut > half
	if cut > 0 && right.count() > 0 && left.key(cut-1).series() != right.key(0).series() {
		toRight = right.key(0).series() == k.series()
	}
	var border key
	if toRight {
		border = left.key(cut - 1).next()
	} else {
		border = right.key(0)
	}
	if k.less(border) {
		left.insert(i, k, 0)
	} else {
		right.insert(i-cut, k, 0)
	}
	right.from, right.to, left.to = border, left.to, border
	return t.link(border, right.number)
}

// split moves the entries from cut onwards to a new page.
func (t *tree) split(left *page, cut int) (*page, error) {
	right, err := t.create(left.entry, left)
	if err != nil {
		return nil, err
	}
	copy(right.data[headBytes:], left.data[left.offset(cut):left.offset(left.count())])
	right.setCount(left.count() - cut)
	left.setCount(cut)
	return right, nil
}

// link enters a new page in the branches of the latest descent.
func (t *tree) link(border key, child uint32) error {
	for level := len(t.path) - 1; level >= 0; level-- {
		left, err := t.load(t.path[level], branchEntry)
		if err != nil {
			return err
		}
		i, _ := left.find(border)
		if !left.full() {
			left.insert(i, border, child)
			return nil
		}
		cut := left.count() / 2
		right, err := t.split(left, cut)
		if err != nil {
			return err
		}
		if i <= cut {
			left.insert(i, border, child)
		} else {
			right.insert(i-cut, border, child)
		}
		border, child = right.key(0), right.number
	}
	root, err := t.create(branchEntry, nil)
	if err != nil {
		return err
	}
	root.insert(0, key{}, t.root)
	root.insert(1, border, child)
	t.root = root.number
	t.height++
	return nil
}
