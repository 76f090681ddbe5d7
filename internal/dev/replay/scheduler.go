package replay

// The overlay replaces this file with overlay/patches/scheduler.go.txt.

// Exact is true if a seed gives the same run each time.
const Exact = false

func takeOverScheduler(uint64) (handBack func()) { return func() {} }
