package example.orders;

import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.service.annotation.PostExchange;

interface Inventory {
  @PostExchange("/reserve")
  void reserve(@RequestParam String item, @RequestParam int count);
}
