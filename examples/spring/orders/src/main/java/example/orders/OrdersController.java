package example.orders;

import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.bind.annotation.RestController;

@RestController
class OrdersController {
  private final Orders orders;

  OrdersController(Orders orders) {
    this.orders = orders;
  }

  @PostMapping("/orders")
  long place(@RequestParam String customer, @RequestParam String item, @RequestParam int count) {
    return orders.place(customer, item, count);
  }
}
