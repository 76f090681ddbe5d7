package etcd

import "time"

// ForgetWhenItAsked has the same effect as the passing of a Timeout.
func (c *Client) ForgetWhenItAsked() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.askedAt = time.Time{}
}
